package client

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// nudgeAfter is when a barrier suspects that it waits for WAL which nobody has flushed.
const nudgeAfter = 10 * time.Millisecond

// probe is a place in one history of PostgreSQL, past everything committed before an instant.
type probe struct {
	at                 Instant
	lsn                xact.LSN
	epoch, incarnation string
}

func (c *Core) probe(ctx context.Context) (probe, error) {
	p := probe{at: Now()}
	err := c.pool.QueryRow(ctx, `
		SELECT pg_current_wal_insert_lsn()::text, epoch_id, coalesce((SELECT token FROM fencepost.incarnation WHERE prefix = $1), '')
		FROM fencepost.deployments WHERE prefix = $1`, c.settings.Prefix).Scan(&p.lsn, &p.epoch, &p.incarnation)
	if err != nil {
		return p, fmt.Errorf("read the WAL position: %w", err)
	}
	return p, nil
}

// sameHistory is false after a failover that the worker has yet to notice: its checkpoint then proves nothing.
func (p probe) sameHistory(shards []store.Progress) bool {
	return !slices.ContainsFunc(shards, func(s store.Progress) bool { return s.Epoch != p.epoch || s.Incarnation != p.incarnation })
}

func (p probe) applied(shards []store.Progress) bool {
	return p.sameHistory(shards) && store.Applied(shards, p.epoch) >= p.lsn
}

// rewound reports whether shards, read before the probe was taken, were already past it.
func (p probe) rewound(shards []store.Progress) bool { return store.Applied(shards, p.epoch) > p.lsn }

// Barrier waits until the worker has applied everything committed before the call.
func (c *Core) Barrier(ctx context.Context) error {
	var target *probe
	var cause error
	began, nudged := Now(), false
	for delay := 100 * time.Microsecond; ; delay = min(2*delay, 25*time.Millisecond) {
		view := c.View()
		shards, err := view.Store.Progress(ctx)
		if err == nil && (target == nil || !target.sameHistory(shards)) {
			var p probe
			if p, err = c.probe(ctx); err == nil && !p.rewound(shards) {
				target = &p
			}
		}
		if err == nil && target != nil && target.applied(shards) {
			c.catchUp(view.Store, shards)
			return nil
		}
		if err == nil && !nudged && (view.Polls() || Now()-began > nudgeAfter) {
			nudged = true
			c.nudge(ctx, view)
		}
		if ctx.Err() == nil {
			cause = err
		}
		if !wait.For(ctx, delay) {
			if cause != nil {
				return fmt.Errorf("%w (%w)", ctx.Err(), cause)
			}
			return fmt.Errorf("the worker has not caught up; see `cdcworker status`: %w", ctx.Err())
		}
	}
}

// catchUp makes a barrier hold for reads that trust L1 too: it gives the subscriber a moment, then drops L1.
func (c *Core) catchUp(s *store.Store, shards []store.Progress) {
	for attempt := range 4 {
		if f := c.local.follower.Load(); f == nil || (f.store == s && f.Reached(shards)) {
			return
		}
		time.Sleep(time.Millisecond << (2 * attempt))
	}
	c.local.dropAll()
}

// nudge makes the worker hear of the present, without waiting for its next heartbeat or poll.
func (c *Core) nudge(ctx context.Context, view *View) {
	sql := `SELECT set_config('synchronous_commit', 'local', true), pg_logical_emit_message(true, 'fencepost.barrier', '')`
	if view.Polls() {
		sql = `NOTIFY fencepost_outbox`
	}
	// Without the right to, the barrier only takes longer.
	_, _ = c.pool.Exec(ctx, sql)
}
