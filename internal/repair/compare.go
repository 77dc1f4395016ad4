package repair

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// suspect is a fence that disagrees with a row read after it. Whatever explains that was
// committed before the read, so the worker will have changed the fence once it is past there.
type suspect struct {
	ref      keys.Ref
	fence    store.Reading
	row      registry.Row
	relation Relation
}

// compare is the stage that holds a page against Redis, and picks out its suspects.
func (p *pass) compare(ctx context.Context, pg *page) error {
	fromRows := pg.rows != nil
	if !fromRows {
		pg.refs = slices.DeleteFunc(pg.refs, func(ref keys.Ref) bool { return p.seen.has(ref.Key) })
	}
	fences, err := p.fences(ctx, pg.refs)
	if err != nil {
		return err
	}
	var doubtful []suspect
	var seeds []store.Mending
	for i, ref := range pg.refs {
		var row registry.Row
		if fromRows {
			row = pg.rows[i]
		}
		switch relation := relate(fences[i].Fence, row); {
		case relation.wrong() || relation.reserved():
			doubtful = append(doubtful, suspect{ref: ref, fence: fences[i]})
		case fromRows:
			if pg.tally.count(relation); relation == missingFence && p.options.Seed {
				seeds = append(seeds, store.Mending{Ref: ref, Expected: fences[i].Raw, Version: store.VersionOf(row.Version)})
			}
		}
	}
	if err := p.seed(ctx, pg, seeds); err != nil {
		return err
	}
	return p.accuse(ctx, pg, doubtful, fromRows)
}

// fences reads fences, unless the worker has redefined the domain: our rows would then mean something else.
func (p *pass) fences(ctx context.Context, refs []keys.Ref) ([]store.Reading, error) {
	if len(refs) == 0 {
		return nil, nil
	}
	fences, err := p.store.Inspect(ctx, refs)
	if err == nil && fences[0].Fingerprint != "" && fences[0].Fingerprint != p.domain.Fingerprint {
		return nil, fmt.Errorf("%w; patrol again once the worker has started", store.ErrOutdated)
	}
	return fences, err
}

func (p *pass) seed(ctx context.Context, pg *page, seeds []store.Mending) error {
	if len(seeds) == 0 {
		return nil
	}
	made, err := p.store.Mend(ctx, seeds)
	for _, ok := range made {
		if ok {
			pg.tally.Seeded++
		}
	}
	return err
}

// accuse reads the rows after their fences, and keeps as suspects those that disagree.
func (p *pass) accuse(ctx context.Context, pg *page, doubtful []suspect, fromRows bool) error {
	rows, err := p.lookUp(ctx, doubtful)
	if err != nil {
		return err
	}
	var reserved []suspect
	for i, s := range doubtful {
		s.row, s.relation = rows[i], relate(s.fence.Fence, rows[i])
		switch {
		case !fromRows && s.row.Exists:
			// The walk through the rows answers for it.
		case s.relation.wrong():
			pg.suspects = append(pg.suspects, s)
		case s.relation.reserved():
			reserved = append(reserved, s)
		default:
			pg.tally.count(s.relation)
		}
	}
	rulings, err := p.ruleOn(ctx, reserved)
	if err != nil {
		return err
	}
	for i, s := range reserved {
		if rulings[i].verdict == keep {
			pg.tally.count(s.relation)
		} else {
			pg.suspects = append(pg.suspects, s)
		}
	}
	if len(pg.suspects) > 0 {
		pg.barrier, err = xact.InsertLSN(ctx, p.pool)
		pg.readAt = time.Now()
	}
	return err
}

// ruleOn asks the sweeper's rule about suspects that are all reserved.
func (p *pass) ruleOn(ctx context.Context, reserved []suspect) ([]ruling, error) {
	if len(reserved) == 0 {
		return nil, nil
	}
	shards, err := p.store.Progress(ctx)
	if err != nil {
		return nil, err
	}
	all := make([]held, len(reserved))
	for i, s := range reserved {
		all[i] = held{s.ref, *s.fence.Pending}
	}
	// Of a Cluster's clocks the slowest, so that no lease is cut short.
	slowest := slices.MinFunc(shards, func(a, b store.Progress) int { return a.Now.Compare(b.Now) })
	return p.newJudge(p.deployment.Domains, slowest.Now).rule(ctx, p.domain.Name, all)
}
