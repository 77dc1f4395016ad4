// Package cache is a two-level cache, in this process and in Redis, that stays true to PostgreSQL.
//
// Every entry is checked against the fences of what it was built from. Package fence explains how,
// and [Strong], [Within] and [Eventual] say what each kind of read promises.
package cache

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/client"
	"github.com/fencepost-cdc/fencepost/internal/metrics"
)

// ErrNotFound means that there is no such row. That answer always comes from PostgreSQL, never from a cache.
var ErrNotFound = errors.New("not found")

// Cache caches values of type V by key. It is safe for concurrent use, and lives until its Coordinator is closed.
type Cache[K comparable, V any] struct {
	s    *shared[K, V]
	mode Mode
}

// shared is what the modes of one cache have in common.
type shared[K comparable, V any] struct {
	options Options[K, V]
	core    *client.Core
	metrics *metrics.Fence
	l1      *otter.Cache[K, *entry[V]]
	// l2Name is the cache's name and its value's shape.
	l2Name         string
	l1Hits, l2Hits prometheus.Counter
	warned         sync.Once

	mu      sync.Mutex
	flights map[string]*flight[V]
}

// New checks the options and returns the cache.
func New[K comparable, V any](coordinator *fence.Coordinator, options Options[K, V]) (*Cache[K, V], error) {
	s, err := newShared((*client.Core)(coordinator), options)
	if err != nil {
		return nil, fmt.Errorf("cache %s: %w: %w", s.options.Name, fence.ErrInvalid, err)
	}
	return (&Cache[K, V]{s: s}).With(options.Mode), nil
}

func newShared[K comparable, V any](core *client.Core, options Options[K, V]) (*shared[K, V], error) {
	s := &shared[K, V]{options: options, core: core, flights: map[string]*flight[V]{}}
	o := &s.options
	if err := o.complete(); err != nil {
		return s, err
	}
	if core == nil {
		return s, errors.New("the Coordinator is nil; make one with fence.Connect")
	}
	if err := s.checkDomain(); err != nil {
		return s, err
	}
	expiry := otter.ExpiryWriting[K, *entry[V]](o.L1.TTL)
	if o.L1.Sliding {
		expiry = otter.ExpiryAccessing[K, *entry[V]](o.L1.TTL)
	}
	var err error
	if s.l1, err = otter.New(&otter.Options[K, *entry[V]]{MaximumSize: o.L1.Size, ExpiryCalculator: expiry, Clock: clock{}}); err != nil {
		return s, err
	}
	if err := core.AddCache(o.Name, func() { s.l1.StopAllGoroutines() }); err != nil {
		s.l1.StopAllGoroutines()
		return s, err
	}
	sum := sha256.Sum256(shapeOf(o.Codec).text)
	s.l2Name = fmt.Sprintf("%s:%x", o.Name, sum[:4])
	s.metrics = core.Settings().Metrics
	s.l1Hits, s.l2Hits = s.metrics.Hits.WithLabelValues(o.Name, "l1"), s.metrics.Hits.WithLabelValues(o.Name, "l2")
	return s, nil
}

func (s *shared[K, V]) checkDomain() error {
	if s.options.Domain == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	d, err := s.core.Domain(ctx, s.options.Domain)
	if err != nil {
		return err
	}
	if d.HasTable() && !s.options.loads() {
		return errors.New("domain " + d.Name + " has a table, so the cache needs Load or LoadMany")
	}
	return d.Fenceable()
}

// With returns the same cache, reading in another mode.
func (c *Cache[K, V]) With(mode Mode) *Cache[K, V] {
	c.s.prepareFor(mode)
	return &Cache[K, V]{s: c.s, mode: mode}
}

func (s *shared[K, V]) prepareFor(mode Mode) {
	switch {
	case mode.kind == eventual:
		s.core.Follow()
	case mode.kind == within && mode.bound > 0:
		s.core.KeepWithin(mode.bound)
	}
}

// Get returns the value for key: from L1, L2 or the loader, whichever is first to be fresh enough.
func (c *Cache[K, V]) Get(ctx context.Context, key K) (V, error) {
	s := c.s
	held, serves := s.local(key, c.mode)
	if serves {
		return held.value, nil
	}
	return s.getOne(ctx, c.mode, key, held)
}

// GetMany returns the values of the keys that exist, with one round trip to Redis if all are cached
// and one call of LoadMany for those that are not.
func (c *Cache[K, V]) GetMany(ctx context.Context, keys []K) (map[K]V, error) {
	s, values, seen := c.s, make(map[K]V, len(keys)), make(map[K]bool, len(keys))
	var lookups []*lookup[K, V]
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		if held, serves := s.local(key, c.mode); serves {
			values[key] = held.value
		} else {
			lookups = append(lookups, &lookup[K, V]{key: key, held: held})
		}
	}
	if err := s.fetch(ctx, s.policy(c.mode), lookups, true); err != nil {
		return nil, err
	}
	for _, l := range lookups {
		if l.found != nil {
			values[l.key] = l.found.value
		}
	}
	return values, nil
}

// GetConfirmed is Get for a value that grants or denies something. If a cached value does not
// satisfy allows, PostgreSQL is asked once more; if that overturns it, every node's entry is invalidated.
// So a grant that the worker has yet to apply is never mistaken for a denial.
func (c *Cache[K, V]) GetConfirmed(ctx context.Context, key K, allows func(V) bool) (V, error) {
	s := c.s
	held, serves := s.local(key, c.mode)
	l := &lookup[K, V]{key: key, held: held}
	if serves {
		l.found = held
	} else if err := s.fetch(ctx, s.policy(c.mode), []*lookup[K, V]{l}, true); err != nil {
		return l.result(err)
	}
	if l.found == nil || l.direct || !s.options.loads() || allows(l.found.value) {
		return l.result(nil)
	}
	l = &lookup[K, V]{key: key, held: l.found}
	err := s.fetch(ctx, policy{reload: "confirm"}, []*lookup[K, V]{l}, false)
	if err == nil && l.found != nil && allows(l.found.value) {
		// The caller has its answer. If this fails, the worker's own invalidation follows.
		_ = c.Invalidate(ctx, key)
	}
	return l.result(err)
}

// Invalidate makes every node load key again. For a derived value it invalidates the first source.
func (c *Cache[K, V]) Invalidate(ctx context.Context, key K) error {
	wanted, err := c.s.keysOf(key)
	if err != nil {
		return err
	}
	return c.s.core.Invalidate(ctx, wanted[:1])
}
