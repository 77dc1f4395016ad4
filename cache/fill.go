package cache

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/fencepost-cdc/fencepost/internal/client"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// rows calls whichever loader suits.
func (s *shared[K, V]) rows(ctx context.Context, lookups []lookup[K, V]) (map[K]Row[V], error) {
	wanted := make([]K, len(lookups))
	for i, l := range lookups {
		wanted[i] = l.key
	}
	if s.options.Load == nil || (len(wanted) > 1 && s.options.LoadMany != nil) {
		rows, err := s.options.LoadMany(ctx, wanted)
		if err != nil {
			return nil, err
		}
		return s.respell(ctx, lookups, rows)
	}
	rows := make(map[K]Row[V], len(wanted))
	for _, key := range wanted {
		value, version, err := s.options.Load(ctx, key)
		if err == nil {
			rows[key] = Row[V]{Value: value, Version: version}
		} else if !errors.Is(err, ErrNotFound) && !errors.Is(err, sql.ErrNoRows) { // pgx.ErrNoRows is one too
			return nil, err
		}
	}
	return rows, nil
}

// respell finds the rows that came back under another spelling of their key, as they do from a
// loader that scans the key column. They would otherwise pass for missing.
func (s *shared[K, V]) respell(ctx context.Context, lookups []lookup[K, V], rows map[K]Row[V]) (map[K]Row[V], error) {
	matched, unmatched := make(map[K]Row[V], len(rows)), map[string]K{}
	for _, l := range lookups {
		if row, ok := rows[l.key]; ok {
			matched[l.key] = row
		} else {
			unmatched[l.origin.name] = l.key
		}
	}
	for key, row := range rows {
		if _, ok := matched[key]; ok || len(unmatched) == 0 {
			continue
		}
		o, err := s.resolve(ctx, registry.Ask(s.core.Pool()), key)
		if err != nil {
			return nil, fmt.Errorf("a key from LoadMany: %w", err)
		}
		if asked, ok := unmatched[o.name]; ok {
			matched[asked] = row
		}
	}
	return matched, nil
}

// loadAndFill loads, repairs the fences from what it found, and fills L2 and L1.
func (s *shared[K, V]) loadAndFill(ctx context.Context, lookups []lookup[K, V], loaded, checked client.Instant) (map[string]*entry[V], error) {
	rows, err := s.rows(ctx, lookups)
	if err != nil {
		return nil, err
	}
	found := make(map[string]*entry[V], len(rows))
	var reports []store.Loaded
	// first is the index in reports of each lookup's first source.
	first := map[string]int{}
	for _, l := range lookups {
		row, exists := rows[l.key]
		var e *entry[V]
		version := s.versionOf(l.origin, row)
		if exists {
			e = s.newEntry(l.origin, row.Value, l.stamps(version), loaded, checked)
			found[l.origin.name] = e
		}
		if own := s.report(&l, e, version); len(own) > 0 {
			first[l.origin.name], reports = len(reports), append(reports, own...)
		}
	}
	raised := s.raise(ctx, lookups[0].origin.view, reports)
	for _, l := range lookups {
		e := found[l.origin.name]
		i, reported := first[l.origin.name]
		switch {
		case e == nil || l.closed:
			s.l1.Invalidate(l.key)
		case reported && raised != nil && !raised[i].Current:
			s.metrics.StaleWrites.WithLabelValues(s.options.Name, "l2").Inc()
		default:
			s.keep(l.key, e)
		}
	}
	return found, nil
}

// versionOf is the version of the first source, if the loader told it. A derived value need not have
// a row there, and recording its zero would leave a lasting fence for every key that is asked for.
func (s *shared[K, V]) versionOf(o *origin, row Row[V]) store.Version {
	if !o.domains[0].Versioned() || (s.options.Sources != nil && row.Version == 0) {
		return store.Version{}
	}
	return store.V(row.Version)
}

// stamps pairs the generations from before the load with the version that it returned.
func (l *lookup[K, V]) stamps(version store.Version) []store.Stamp {
	var stamps []store.Stamp
	for i, f := range l.fences {
		stamps = append(stamps, f.Borrowed())
		if i == 0 && version.Valid {
			stamps[0].Version = version
		}
	}
	return stamps
}

// report tells the store of the first source, and of the placeholders among the others, which must outlive the entry.
func (s *shared[K, V]) report(l *lookup[K, V], e *entry[V], version store.Version) []store.Loaded {
	if l.fences == nil {
		return nil
	}
	o := l.origin
	primary := store.Loaded{Ref: o.refs[0], Was: l.fences[0].Fence, Found: e != nil, TTL: s.l2TTL()}
	if e == nil {
		// A derived value can be missing for other reasons than its first source's row.
		if s.options.Sources != nil || !o.domains[0].Versioned() || !primary.Was.Version.Valid || primary.Was.Deleted {
			return nil
		}
		return []store.Loaded{primary}
	}
	primary.Version = version
	if payload := s.payloadIfAny(e.value); payload != nil {
		primary.EntryName, primary.Entry = o.name, store.EncodeEntry(o.id, e.stamps, payload)
	}
	reports := []store.Loaded{primary}
	for i, f := range l.fences[1:] {
		if !f.Version.Valid {
			reports = append(reports, store.Loaded{Ref: o.refs[i+1], Was: f.Fence, Found: true, TTL: primary.TTL})
		}
	}
	return reports
}

// raise returns nil if Redis fails. The load has succeeded all the same.
func (s *shared[K, V]) raise(ctx context.Context, view *client.View, reports []store.Loaded) []store.Raised {
	if len(reports) == 0 {
		return nil
	}
	raised, err := view.Store.Raise(ctx, reports)
	s.core.Count(reports[0].Ref.Domain, "raise", err)
	s.core.Failed(err)
	for i, r := range raised {
		relation, compared := relations[r.Repair]
		if domain := reports[i].Ref.Domain; compared && (reports[i].Version.Valid || !reports[i].Found) {
			s.metrics.Compared.WithLabelValues(domain, relation).Inc()
			if r.Repair != "none" && r.Repair != "recorded" {
				s.metrics.Repairs.WithLabelValues(domain, r.Repair).Inc()
			}
		}
	}
	return raised
}

// relations names what each repair found, as the patrol does.
var relations = map[string]string{
	"none": "equal", "recorded": "missing_fence", "raised": "fence_behind_db", "lowered": "fence_ahead_db",
	"finalized": "pending_observed_in_db", "gone": "row_missing",
}
