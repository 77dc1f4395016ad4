package client

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/follow"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

// Instant is a reading of this process's monotonic clock. No other clock is ever compared with it.
type Instant = time.Duration

// Never is before every Instant, by so much that no bound on staleness reaches it.
const Never Instant = -1 << 62

var (
	processStart = time.Now()
	seed         = maphash.MakeSeed()
)

// Now reads the clock.
func Now() Instant { return time.Since(processStart) }

// After reads the clock, and waits if need be for a reading later than t.
func After(t Instant) Instant {
	for {
		if now := Now(); now > t {
			return now
		}
	}
}

// Mark holds the last instant at which something was invalidated.
type Mark struct{ at atomic.Int64 }

// Since reports whether the mark was set at or after t.
func (m *Mark) Since(t Instant) bool { return m.at.Load() >= int64(t) }

func (m *Mark) set(t Instant) {
	for {
		if old := m.at.Load(); old >= int64(t) || m.at.CompareAndSwap(old, int64(t)) {
			return
		}
	}
}

// local invalidates L1 entries without finding them. An entry remembers when it was last checked,
// and is void once a mark of one of its sources is later. So derived entries need no index, and an
// invalidation that overtakes a slow fill still counts. Keys that share a mark cost a recheck at worst.
type local struct {
	keys    [1 << 17]Mark
	domains [256]Mark
	shards  [256]Mark

	following sync.Once
	follower  atomic.Pointer[following]
}

type following struct {
	*follow.Follower
	store *store.Store
}

func (l *local) key(domain, key string) *Mark {
	return &l.keys[maphash.Comparable(seed, [2]string{domain, key})%uint64(len(l.keys))]
}

func (l *local) domain(name string) *Mark {
	return &l.domains[maphash.String(seed, name)%uint64(len(l.domains))]
}

func (l *local) shard(n int) *Mark { return &l.shards[n%len(l.shards)] }

func (l *local) dropAll() {
	for i := range l.shards {
		l.shards[i].set(Now())
	}
}

func (l *local) apply(e follow.Entry) {
	switch {
	case e.Op != store.Reset && e.Op != store.Truncate:
		l.key(e.Domain, e.Key).set(Now())
	case e.Domain != "":
		l.domain(e.Domain).set(Now())
	default:
		l.shard(e.Shard).set(Now())
	}
}

// Marks returns the marks that void an entry built from ref.
func (c *Core) Marks(ref keys.Ref) [3]*Mark {
	return [3]*Mark{c.local.key(ref.Domain, ref.Key), c.local.domain(ref.Domain), c.local.shard(ref.Shard)}
}

// Drop voids this process's entries built from ref, without waiting for the stream to say so.
func (c *Core) Drop(ref keys.Ref) { c.local.key(ref.Domain, ref.Key).set(Now()) }

// Follow starts the subscriber. Strong reads do not need it, so it waits for the first mode that does.
func (c *Core) Follow() {
	c.local.following.Do(func() {
		c.local.dropAll()
		c.spawn(func() {
			for alive := true; alive; alive = wait.For(c.life, time.Second) {
				s := c.View().Store
				f := &following{Follower: follow.New(s, c.local.apply), store: s}
				c.local.follower.Store(f)
				if err := f.Run(c.life); c.life.Err() == nil {
					c.Failed(err)
					c.local.dropAll()
				}
			}
		})
	})
}
