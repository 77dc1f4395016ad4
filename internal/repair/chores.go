package repair

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/lease"
)

const (
	retryAfter = 5 * time.Second
	// patrolSlice is how long one job scans. Between two, a `repair patrol` can have the lock.
	patrolSlice, patrolRest = 5 * time.Second, 500 * time.Millisecond
	// whenUrgent is the interval of a chore that has no regular runs.
	whenUrgent = 24 * time.Hour
)

// chore is a kind of background work.
type chore struct {
	// run returns how soon it should run again.
	run func(context.Context) (time.Duration, error)
	// urgent, if set, is asked each tick whether to run sooner.
	urgent        func(context.Context) (bool, error)
	tick, timeout time.Duration

	// running is held during a run, and guards the rest.
	running sync.Mutex
	next    time.Time
	failed  bool
}

func (c *chore) due(ctx context.Context) (bool, error) {
	if !c.running.TryLock() {
		return false, nil
	}
	due, failed := !time.Now().Before(c.next), c.failed
	c.running.Unlock()
	if due || failed || c.urgent == nil {
		return due, nil
	}
	return c.urgent(ctx)
}

func (c *chore) work(ctx context.Context, failed func(error)) error {
	if !c.running.TryLock() {
		return nil
	}
	defer c.running.Unlock()
	limited, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	again, err := c.run(limited)
	if ctx.Err() != nil {
		return nil
	}
	if c.failed = err != nil; c.failed {
		again = min(again, retryAfter)
		failed(err)
	}
	c.next = time.Now().Add(again)
	return err
}

// chores lists the work that this configuration calls for. Only the patrol takes a lock in Redis:
// the others are safe to overlap, and must go on while Redis is down or full.
func (r *Repairer) chores(ctx context.Context) (map[string]*chore, error) {
	trail := &chore{tick: time.Second, timeout: 10 * time.Minute, run: func(ctx context.Context) (time.Duration, error) {
		if !r.keepsHistory() {
			return whenUrgent, r.Trail(ctx)
		}
		return r.trailEvery(), r.Trail(ctx)
	}}
	if r.keepsHistory() {
		trail.urgent = r.trailUrgent
	}
	chores := map[string]*chore{"trail": trail, "prune": {tick: time.Second, timeout: 10 * time.Minute, run: r.prune}}
	if r.cfg.Patrol.Interval > 0 {
		rounds := &rounds{Repairer: r, resting: map[string]time.Time{}}
		chores["patrol"] = &chore{tick: patrolRest, timeout: 10 * time.Minute, run: rounds.slice}
	}
	// Tasks can outlive the rules that made them.
	backlog, err := r.rules.Backlog(ctx)
	if len(r.cfg.Rules) > 0 || backlog > 0 {
		chores["rules"] = &chore{tick: 250 * time.Millisecond, timeout: 6 * time.Hour, urgent: r.rules.Due,
			run: func(ctx context.Context) (time.Duration, error) { return whenUrgent, r.rules.Drain(ctx) }}
	}
	return chores, err
}

func (r *Repairer) prune(ctx context.Context) (time.Duration, error) {
	retention := r.cfg.Outbox.Retention
	pruned, err := delivery.Prune(ctx, r.pool, r.prefix, retention)
	r.log.Debug("outbox pruned", zap.Int64("rows", pruned))
	return min(max(retention/2, time.Second), time.Minute), errors.Join(err, r.tidyJobs(ctx))
}

// rounds is the worker's patrol.
type rounds struct {
	*Repairer
	// resting holds until when each domain that failed is left alone.
	resting map[string]time.Time
}

// slice works for a few seconds on the domains that are due, the longest untouched first.
func (r *rounds) slice(ctx context.Context) (time.Duration, error) {
	interval := r.cfg.Patrol.Interval
	again, until := min(interval, time.Minute), time.Now().Add(patrolSlice)
	deployment, err := r.deployment(ctx)
	if err != nil {
		return again, err
	}
	// A dry run repairs nothing, so it does not put off the worker's own pass.
	rows, _ := r.pool.Query(ctx, `
		SELECT d.name, extract(epoch FROM now() - coalesce(max(r.finished_at), p.created_at))::float8,
		       coalesce(bool_or(r.by_worker AND r.finished_at IS NULL), false)
		FROM fencepost.domains d JOIN fencepost.deployments p USING (prefix)
		LEFT JOIN fencepost.patrol_runs r ON r.prefix = d.prefix AND r.domain = d.name AND NOT r.dry_run
		WHERE d.prefix = $1 GROUP BY d.name, p.created_at ORDER BY max(r.saved_at) NULLS FIRST, d.name`, r.prefix)
	states, err := pgx.CollectRows(rows, pgx.RowToStructByPos[struct {
		Name  string
		Age   float64
		Begun bool
	}])
	for _, state := range states {
		d := deployment.Domains[state.Name]
		if d == nil || uncheckable(d) != "" || time.Now().Before(r.resting[d.Name]) {
			continue
		}
		if left := interval - time.Duration(state.Age*float64(time.Second)); left > 0 && !state.Begun {
			again = min(again, left)
			continue
		}
		if time.Now().After(until) {
			return patrolRest, err
		}
		p := &pass{Repairer: r.Repairer, deployment: deployment, domain: d, until: until, report: newReport(d.Name)}
		switch failure := p.run(ctx); {
		case errors.Is(failure, lease.ErrLocked):
			again = min(again, retryAfter)
		case failure != nil:
			r.resting[d.Name], err = time.Now().Add(min(interval, time.Minute)), errors.Join(err, fmt.Errorf("domain %s: %w", d.Name, failure))
		case !p.cursor.Done:
			again = patrolRest
		}
	}
	return again, err
}
