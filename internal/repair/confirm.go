package repair

import (
	"context"
	"slices"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

const (
	confirmPoll = 50 * time.Millisecond
	// silence is three heartbeats. However short patrol.grace is, less does not show that a worker is gone.
	silence = 3 * time.Second
)

// confirmer is the stage that gives the worker time, and then repairs the suspects that are still wrong.
type confirmer struct {
	*pass
	applied xact.LSN
	// lagging spares later pages the wait that one page has made in vain.
	lagging bool
}

func (c *confirmer) confirm(ctx context.Context, pg *page) error {
	if len(pg.suspects) == 0 {
		return nil
	}
	passed, err := c.awaitWorker(ctx, pg)
	if err != nil {
		return err
	}
	fences, err := c.awaitWriters(ctx, pg)
	if err != nil {
		return err
	}
	rows, err := c.lookUp(ctx, pg.suspects)
	if err != nil {
		return err
	}
	var wrong, abandoned []suspect
	for i, s := range pg.suspects {
		sameRow := rows[i].Exists == s.row.Exists && store.VersionOf(rows[i].Version) == store.VersionOf(s.row.Version)
		switch {
		case relate(fences[i].Fence, rows[i]) == equal:
			pg.tally.count(equal)
		case !sameRow || fences[i].Generation != s.fence.Generation || fences[i].Raw != s.fence.Raw:
			pg.tally.Changing++
		case !passed:
			pg.tally.Unconfirmed++
		case s.relation.reserved():
			abandoned = append(abandoned, s)
		default:
			wrong = append(wrong, s)
		}
	}
	if err := c.repair(ctx, pg, wrong, c.mend); err != nil {
		return err
	}
	return c.repair(ctx, pg, abandoned, c.release)
}

// awaitWorker reports whether every change before the page's barrier has had its chance.
func (c *confirmer) awaitWorker(ctx context.Context, pg *page) (bool, error) {
	grace := c.cfg.Patrol.Grace
	if c.deployment.Polls() {
		return true, pause(ctx, time.Until(pg.readAt.Add(grace)))
	}
	for c.applied < pg.barrier {
		shards, err := c.store.Progress(ctx)
		if err != nil {
			return false, err
		}
		c.applied = store.Applied(shards, c.deployment.EpochID)
		running := slices.ContainsFunc(shards, func(p store.Progress) bool { return p.Idle() < max(grace, silence) })
		if !running {
			// One that waits for a commit to become visible moves no checkpoint.
			if running, err = c.streaming(ctx); err != nil {
				return false, err
			}
		}
		switch waited := time.Since(pg.readAt); {
		case c.applied >= pg.barrier:
			continue
		case !running && waited >= grace:
			return true, nil
		case running && (c.lagging || waited >= 3*max(grace, silence)):
			c.lagging = true
			return false, nil
		}
		if err := pause(ctx, confirmPoll); err != nil {
			return false, err
		}
	}
	c.lagging = false
	return true, nil
}

// awaitWriters reads the suspects' fences again. A writer ends its reservation just after its
// transaction, or the sweeper does, and the WAL shows neither: only time tells that nobody will.
func (c *confirmer) awaitWriters(ctx context.Context, pg *page) ([]store.Reading, error) {
	refs := make([]keys.Ref, len(pg.suspects))
	for i, s := range pg.suspects {
		refs[i] = s.ref
	}
	for {
		last := time.Since(pg.readAt) >= max(c.cfg.Patrol.Grace, silence)
		fences, err := c.fences(ctx, refs)
		if err != nil {
			return nil, err
		}
		waiting := false
		for i, s := range pg.suspects {
			waiting = waiting || (s.relation.reserved() && fences[i].Raw == s.fence.Raw)
		}
		if last || !waiting {
			return fences, nil
		}
		if err := pause(ctx, 2*confirmPoll); err != nil {
			return nil, err
		}
	}
}

// repair counts drift, and unless this is a dry run has fix put it right. What fix finds changed was not drift.
func (c *confirmer) repair(ctx context.Context, pg *page, drifted []suspect, fix func(context.Context, []suspect) ([]bool, error)) (err error) {
	var fixed []bool
	if !c.options.DryRun && len(drifted) > 0 {
		if fixed, err = fix(ctx, drifted); err != nil {
			return err
		}
	}
	for i, s := range drifted {
		switch {
		case c.options.DryRun:
			pg.tally.countDrift(s)
		case fixed[i]:
			pg.tally.countDrift(s)
			pg.tally.Repaired++
		default:
			pg.tally.Changing++
		}
	}
	return nil
}

func (c *confirmer) mend(ctx context.Context, wrong []suspect) ([]bool, error) {
	mendings := make([]store.Mending, len(wrong))
	for i, s := range wrong {
		mendings[i] = store.Mending{Ref: s.ref, Expected: s.fence.Raw, Version: store.VersionOf(s.row.Version), Announce: true}
	}
	mended, err := c.store.Mend(ctx, mendings)
	for _, ok := range mended {
		if ok {
			c.metrics.Repairs.WithLabelValues(c.domain.Name, "mended").Inc()
		}
	}
	return mended, err
}

// release ends abandoned reservations as the sweeper would. No worker has told the nodes of their writes, so it does that too.
func (c *confirmer) release(ctx context.Context, abandoned []suspect) ([]bool, error) {
	rulings, err := c.ruleOn(ctx, abandoned)
	if err != nil {
		return nil, err
	}
	for i := range rulings {
		if rulings[i].verdict == keep {
			rulings[i].settlement.Token = "" // matches no reservation
		}
	}
	settled, err := c.settle(ctx, rulings)
	if err != nil {
		return nil, err
	}
	var changes []store.Change
	for i, s := range abandoned {
		if settled[i] {
			changes = append(changes, store.Change{Op: store.Invalidate, Domain: c.domain.Name, Key: s.ref.Key})
		}
	}
	return settled, c.store.Announce(ctx, changes...)
}
