package status

import (
	"context"
	"sync"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/pipeline"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

const (
	// heartbeat is how often a leader commits something to apply, and slowestPoll how often it polls at the least.
	heartbeat, slowestPoll = time.Second, 5 * time.Second
)

// Pulse is the part of a report that is cheap enough to read all the time.
type Pulse struct {
	// Entries counts the invalidations published so far. It falls if Redis loses data.
	Entries *int64
	Lag     Lag
}

// Pulse asks each server one question, and leaves out what is not answered before ctx ends.
func (r Reader) Pulse(ctx context.Context) Pulse {
	var pulse Pulse
	var postgres sync.WaitGroup
	postgres.Go(func() {
		if slot, err := decoder.ReadSlot(ctx, r.Pool, r.Config.Postgres.Slot); err == nil {
			pulse.Lag.Bytes = lagBytes(slot)
		}
	})
	if shards, err := r.Store.Progress(ctx); err == nil {
		pulse.Entries, pulse.Lag.Seconds = new(int64), r.lagSeconds(shards)
		for _, shard := range shards {
			*pulse.Entries += shard.Seq
		}
	}
	postgres.Wait()
	return pulse
}

func lagBytes(slot decoder.Slot) *int64 {
	if !slot.Usable() {
		return nil
	}
	return &slot.Lag
}

// lagSeconds is how overdue the next commit is, on the shard that is furthest behind. Going by the
// last applied commit's own time shows a leader that is busy with a backlog, as well as a dead one.
func (r Reader) lagSeconds(shards []store.Progress) *float64 {
	var worst time.Duration
	for _, shard := range shards {
		if !hasApplied(shard) {
			return nil
		}
		due := shard.AppliedAt.Add(heartbeat)
		if r.polls() {
			due = shard.AppliedAt.Add(min(r.Config.Outbox.PollInterval, slowestPoll))
		} else if committed, ok := pipeline.CommitTime(shard.Witness); ok {
			due = committed.Add(heartbeat)
		}
		worst = max(worst, shard.Now.Sub(due))
	}
	return new(worst.Round(time.Millisecond).Seconds())
}

func hasApplied(shard store.Progress) bool { return shard.AppliedAt.UnixMilli() != 0 }

// leaderOf goes by the shard that moved last. The slot, if known, tells at once of a leader that has left.
func leaderOf(shards []store.Progress, slot *Slot) *Leader {
	latest := shards[0]
	for _, shard := range shards {
		if shard.AppliedAt.After(latest.AppliedAt) {
			latest = shard
		}
	}
	if latest.Leader == "" {
		return nil
	}
	leader := &Leader{Name: latest.Leader}
	if hasApplied(latest) {
		leader.IdleSeconds = new(latest.Idle().Seconds())
		leader.Alive = latest.Idle() < registry.SilentAfter && (slot == nil || slot.State == "active")
	}
	return leader
}
