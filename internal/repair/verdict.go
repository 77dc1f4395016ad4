package repair

import (
	"context"
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// rowPatience keeps one locked table from holding up the reservations of all others.
const rowPatience = 2 * time.Second

// verdict is what becomes of a reservation. It is also a result label of cache_fence_repair_total.
type verdict string

const (
	keep     verdict = "kept"
	finalize verdict = "finalized"
	expire   verdict = "expired"
)

// evidence is what is known of a reservation's writer. The marks were read before the row and the snapshot.
type evidence struct {
	overdue  bool
	writers  xact.Writers
	snapshot xact.Snapshot
	// row is nil if it could not be read, or says nothing about a version.
	row *registry.Row
}

// decide is the sweeper's rule.
func decide(p store.Reservation, e evidence) verdict {
	// After a restore an xid can lie in the future for good. Its writer's mark is gone, though.
	ended := p.XID != 0 && (e.snapshot.Ended(p.XID) || (e.overdue && !e.writers.Has(p.XID)))
	switch {
	case p.XID != 0 && !ended:
		// Even if the row has reached the version: it may be one that the writer is replacing.
		return keep
	case e.row != nil && reached(p, *e.row):
		return finalize
	case ended || e.overdue:
		return expire
	}
	return keep
}

func reached(p store.Reservation, row registry.Row) bool {
	return p.Version.Valid && row.Version != nil && *row.Version >= p.Version.N
}

// held is a reservation and where it is.
type held struct {
	ref keys.Ref
	store.Reservation
}

// ruling is a verdict, with the settlement that carries it out unless it is keep.
type ruling struct {
	verdict    verdict
	overdue    bool
	settlement store.Settlement
}

// judge rules on reservations for the length of one pass.
type judge struct {
	*Repairer
	domains map[string]*registry.Domain
	// now is by Redis's clock.
	now time.Time
	// stuck holds the domains whose tables did not answer in time.
	stuck map[string]bool
}

func (r *Repairer) newJudge(domains map[string]*registry.Domain, now time.Time) *judge {
	return &judge{Repairer: r, domains: domains, now: now, stuck: map[string]bool{}}
}

// rule decides on reservations of one domain.
func (j *judge) rule(ctx context.Context, domain string, all []held) ([]ruling, error) {
	var e evidence
	var err error
	overdue := func(h held) bool { return !h.Deadline.After(j.now) }
	if slices.ContainsFunc(all, overdue) {
		if e.writers, err = xact.OpenWriters(ctx, j.pool); err != nil {
			return nil, err
		}
	}
	var rows []registry.Row
	if rows, e.snapshot, err = j.rows(ctx, domain, all); err != nil {
		return nil, err
	}
	rulings := make([]ruling, len(all))
	for i, h := range all {
		settlement := store.Settlement{Ref: h.ref, Token: h.Token}
		e.overdue, e.row = overdue(h), nil
		if rows != nil && h.Version.Valid {
			e.row, settlement.Version, settlement.Gone = &rows[i], store.VersionOf(rows[i].Version), !rows[i].Exists
		}
		rulings[i] = ruling{verdict: decide(h.Reservation, e), overdue: e.overdue, settlement: settlement}
	}
	return rulings, nil
}

// rows returns a snapshot alone where rows cannot be read. Settling without them costs only hits.
func (j *judge) rows(ctx context.Context, domain string, all []held) ([]registry.Row, xact.Snapshot, error) {
	if d := j.domains[domain]; d != nil && uncheckable(d) == "" && !j.stuck[domain] {
		texts := make([]string, len(all))
		for i, h := range all {
			texts[i] = h.ref.Key
		}
		limited, cancel := context.WithTimeout(ctx, rowPatience)
		defer cancel()
		rows, snapshot, err := d.Rows(limited, j.pool, texts)
		if err == nil {
			return rows, snapshot, nil
		}
		j.stuck[domain] = errors.Is(err, context.DeadlineExceeded)
		j.log.Debug("judging reservations without their rows", zap.String("domain", domain), zap.Error(err))
	}
	snapshot, err := xact.CurrentSnapshot(ctx, j.pool)
	return nil, snapshot, err
}
