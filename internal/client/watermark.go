package client

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

const maxProbes = 32

// watermark is the latest instant such that everything committed before it, by anyone, has been
// applied by the worker and heard of by this process. It stands still when either of them is down.
type watermark struct {
	// sinceNever is zero until there is one.
	sinceNever atomic.Int64
	tightest   atomic.Int64
	started    sync.Once
}

// Watermark returns the instant up to which an L1 entry that no mark voids is known to be true.
func (c *Core) Watermark() Instant { return Never + Instant(c.watermark.sinceNever.Load()) }

// KeepWithin keeps the watermark less than d old, for as long as the worker and the subscriber allow.
func (c *Core) KeepWithin(d time.Duration) {
	c.Follow()
	for w := &c.watermark; ; {
		if old := w.tightest.Load(); (old != 0 && old <= int64(d)) || w.tightest.CompareAndSwap(old, int64(d)) {
			break
		}
	}
	c.watermark.started.Do(func() { c.spawn(c.advanceWatermark) })
}

// milestone is a probe that the worker has passed, and the streams as they were then.
type milestone struct {
	at     Instant
	store  *store.Store
	shards []store.Progress
}

func (c *Core) advanceWatermark() {
	var probes []probe
	var passed []milestone
	// A probe is taken in one round, passed in the next and followed in the third.
	interval := func() time.Duration {
		return min(max(time.Duration(c.watermark.tightest.Load())/5, 10*time.Millisecond), time.Second)
	}
	for alive := true; alive; alive = wait.For(c.life, interval()) {
		view := c.View()
		// Polling sees no raw write, so it vouches for nothing.
		if view.Polls() || c.Distrust() != nil {
			continue
		}
		ctx, cancel := context.WithTimeout(c.life, maintainTimeout)
		shards, err := view.Store.Progress(ctx)
		for _, s := range shards {
			err = cmp.Or(err, s.Distrust)
		}
		var next probe
		if c.Failed(err); err == nil {
			next, err = c.probe(ctx)
		}
		if cancel(); err != nil || next.rewound(shards) {
			probes = nil
			continue
		}
		for len(probes) > 0 && (probes[0].applied(shards) || !probes[0].sameHistory(shards)) {
			if probes[0].applied(shards) {
				passed = append(passed, milestone{at: probes[0].at, store: view.Store, shards: shards})
			}
			probes = probes[1:]
		}
		probes = append(probes[max(len(probes)-maxProbes, 0):], next)
		passed = passed[max(len(passed)-maxProbes, 0):]
		for i, m := range slices.Backward(passed) {
			if f := c.local.follower.Load(); f != nil && f.store == m.store && f.Reached(m.shards) {
				c.watermark.sinceNever.Store(int64(m.at - Never))
				passed = passed[i+1:]
				break
			}
		}
	}
}
