package cache

// Waiters counts the callers who wait for a load.
func Waiters[K comparable, V any](c *Cache[K, V]) (n int) {
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	for _, f := range c.s.flights {
		n += f.waiters
	}
	return n
}
