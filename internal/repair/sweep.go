package repair

import (
	"context"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

const sweepPage = 500

// SweepReport counts what one pass did with the reservations that it found.
type SweepReport struct {
	Finalized int `json:"finalized"`
	Expired   int `json:"expired"`
	// Kept reservations belong to writers that may still commit. Overdue counts those past their lease.
	Kept    int `json:"kept"`
	Overdue int `json:"overdue"`
}

// Sweep ends the reservations whose transactions are over. With none, it makes one trip to Redis.
func (r *Repairer) Sweep(ctx context.Context) (SweepReport, error) {
	shards, err := r.store.Progress(ctx)
	if err != nil {
		return SweepReport{}, err
	}
	s := sweep{kept: map[string]int{}}
	for _, d := range r.cfg.Domains {
		s.kept[d.Name] = 0
	}
	if slices.ContainsFunc(shards, func(p store.Progress) bool { return p.Pending > 0 }) {
		d, err := r.deployment(ctx)
		if err != nil {
			return SweepReport{}, err
		}
		s.judge = r.newJudge(d.Domains, time.Time{})
		for shard, progress := range shards {
			if err := s.shard(ctx, shard, progress); err != nil {
				return s.report, err
			}
		}
	}
	for domain, n := range s.kept {
		r.metrics.Pending.WithLabelValues(domain).Set(float64(n))
	}
	r.overdue.WithLabelValues().Set(float64(s.report.Overdue))
	return s.report, nil
}

// sweep is one pass.
type sweep struct {
	*judge
	report SweepReport
	// kept has an entry for each configured domain and no other, so that no gauge is left behind.
	kept map[string]int
}

// shard looks at as many reservations as there were, so that busy writers cannot prolong the pass.
// One that shifts past the offset meanwhile waits for the next.
func (s *sweep) shard(ctx context.Context, shard int, progress store.Progress) error {
	s.now = progress.Now
	keptBefore := s.report.Kept
	for left := progress.Pending; left > 0; left -= sweepPage {
		refs, err := s.store.Reserved(ctx, shard, s.report.Kept-keptBefore, min(left, sweepPage))
		if err != nil || len(refs) == 0 {
			return err
		}
		if err := s.page(ctx, refs); err != nil {
			return err
		}
	}
	return nil
}

func (s *sweep) page(ctx context.Context, refs []keys.Ref) error {
	readings, err := s.store.Inspect(ctx, refs)
	if err != nil {
		return err
	}
	var due []ruling
	byDomain := map[string][]held{}
	for i, ref := range refs {
		if p := readings[i].Pending; p != nil {
			byDomain[ref.Domain] = append(byDomain[ref.Domain], held{ref, *p})
		} else {
			// No token matches, so this only clears the index entry.
			due = append(due, ruling{settlement: store.Settlement{Ref: ref}})
		}
	}
	for domain, all := range byDomain {
		rulings, err := s.rule(ctx, domain, all)
		if err != nil {
			return err
		}
		for _, ruling := range rulings {
			if ruling.verdict != keep {
				due = append(due, ruling)
				continue
			}
			if s.report.Kept++; ruling.overdue {
				s.report.Overdue++
			}
			if _, configured := s.kept[domain]; configured {
				s.kept[domain]++
			}
		}
	}
	settled, err := s.settle(ctx, due)
	for i, done := range settled {
		if done && due[i].verdict == finalize {
			s.report.Finalized++
		} else if done {
			s.report.Expired++
		}
	}
	return err
}

// settle carries rulings out, and reports for each whether its reservation was still there.
func (r *Repairer) settle(ctx context.Context, rulings []ruling) ([]bool, error) {
	settlements := make([]store.Settlement, len(rulings))
	for i, ruling := range rulings {
		settlements[i] = ruling.settlement
	}
	settled, err := r.store.Settle(ctx, settlements)
	for i, done := range settled {
		if ref, verdict := settlements[i].Ref, string(rulings[i].verdict); done {
			r.metrics.Repairs.WithLabelValues(ref.Domain, verdict).Inc()
			r.log.Debug("reservation "+verdict, zap.String("domain", ref.Domain), zap.String("key", ref.Key))
		}
	}
	return settled, err
}

// OverdueReservation is a reservation past its lease. Reads of its key go to PostgreSQL.
type OverdueReservation struct {
	Domain string `json:"domain"`
	Key    string `json:"key"`
	Pending
}

// Overdue lists up to limit reservations that are past their lease, the oldest first.
func (r *Repairer) Overdue(ctx context.Context, limit int) ([]OverdueReservation, error) {
	shards, err := r.store.Progress(ctx)
	if err != nil {
		return nil, err
	}
	found := []OverdueReservation{}
	for shard, progress := range shards {
		count := min(limit, progress.Overdue)
		if count <= 0 {
			continue
		}
		refs, err := r.store.Reserved(ctx, shard, 0, count)
		if err != nil {
			return nil, err
		}
		readings, err := r.store.Inspect(ctx, refs)
		if err != nil {
			return nil, err
		}
		for i, reading := range readings {
			if p := reading.Pending; p != nil && !p.Deadline.After(progress.Now) {
				found = append(found, OverdueReservation{Domain: refs[i].Domain, Key: refs[i].Key, Pending: describePending(*p)})
			}
		}
	}
	slices.SortFunc(found, func(a, b OverdueReservation) int { return a.Deadline.Compare(b.Deadline) })
	return found[:min(len(found), max(limit, 0))], nil
}
