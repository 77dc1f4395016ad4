package main

import (
	"sync"
	"time"
)

// counters knows the least value that a read of each counter may return. It learns of a commit
// after the fact, and is asked before a read is sent, so delays can only make it more lenient.
type counters struct {
	mu sync.Mutex
	// latest has committed. barred had when a barrier began that has since passed. aged had withinBound ago.
	latest, barred, aged [keyCount]int64
	young                []commit
}

type commit struct {
	key   int
	value int64
	at    time.Time
}

func (c *counters) committed(key int, value int64, at time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.latest[key] = value
	c.young = append(c.young, commit{key, value, at})
}

// beginBarrier notes that a barrier starts. Call passed if it succeeds.
func (c *counters) beginBarrier() (passed func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	covered := c.latest
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for key, value := range covered {
			c.barred[key] = max(c.barred[key], value)
		}
	}
}

// beginRead notes that a read starts. Call verify with what it returned.
func (c *counters) beginRead(r Read, now time.Time, t *tally) (verify func(reader string, value int64)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.young) > 0 && now.Sub(c.young[0].at) > withinBound {
		c.aged[c.young[0].key], c.young = c.young[0].value, c.young[1:]
	}
	check, least := barrierCheck, c.barred[r.Key]
	if r.Within {
		check, least = withinCheck, c.aged[r.Key]
	}
	return func(reader string, value int64) {
		if value < least {
			t.violate(check, "%s read %d from %s %d, which %d had replaced; the read began at %s",
				reader, value, r.Domain, r.Key, least, now.UTC().Format("15:04:05.000000"))
		}
	}
}
