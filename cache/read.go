package cache

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/client"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// lookup is one key on its way through L1, L2 and the loader.
type lookup[K comparable, V any] struct {
	key    K
	held   *entry[V]
	origin *origin
	// fences were read after the caller began and before any load of its own. They are nil without Redis.
	fences []store.Reading
	// closed means that nothing would invalidate an entry, so none is kept.
	closed bool
	// reason is why the loader is needed.
	reason string

	// found stays nil if there is no such row. direct means that it was loaded after the caller began.
	found  *entry[V]
	direct bool
}

func (l *lookup[K, V]) result(err error) (value V, _ error) {
	if err == nil && l.found == nil {
		err = ErrNotFound
	}
	if err != nil {
		return value, err
	}
	return l.found.value, nil
}

// policy is how one call may be answered.
type policy struct {
	// reload, if set, is why no cached entry will do.
	reload string
}

func (s *shared[K, V]) policy(mode Mode) policy {
	// Fences reflect raw writes only as far as the worker has got.
	if mode.kind == within && s.options.loads() && client.Now()-s.core.Watermark() >= mode.bound {
		return policy{reload: "behind"}
	}
	return policy{}
}

// clock makes L1 keep time as the client does, so that one reading serves its expiry and Within's bound.
type clock struct{}

func (clock) NowNano() int64                        { return int64(client.Now()) }
func (clock) Tick(d time.Duration) <-chan time.Time { return time.Tick(d) }

// local returns what L1 holds for key, and whether that answers a read in mode with no network.
func (s *shared[K, V]) local(key K, mode Mode) (e *entry[V], serves bool) {
	if mode.kind != within {
		e, _ = s.l1.GetIfPresent(key)
		serves = e != nil && mode.kind == eventual && !e.void()
	} else if found, ok := s.l1.GetEntry(key); ok {
		// The watermark is read first: every mark that it vouches for is set by then.
		trueAt := found.Value.loaded
		if e = found.Value; e.stamps != nil {
			trueAt = max(trueAt, s.core.Watermark())
		}
		serves = !e.void() && client.Instant(found.SnapshotAtNano)-trueAt < mode.bound
	}
	if serves {
		s.l1Hits.Inc()
	}
	return e, serves
}

// getOne is fetch for one key, with the strong L1 hit kept free of its bookkeeping.
func (s *shared[K, V]) getOne(ctx context.Context, mode Mode, key K, held *entry[V]) (V, error) {
	tryHeld := true
	if mode.kind == strong && s.checkable(held) && len(held.stamps) <= 4 && s.core.Distrust() == nil {
		var room [4]store.Reading
		o, fences := held.origin, room[:len(held.stamps)]
		err := o.view.Store.Read(ctx, o.refs, fences)
		if err == nil && o.admits(fences, held.stamps) {
			s.l1Hits.Inc()
			return held.value, nil
		}
		s.core.Failed(err)
		tryHeld = false
	}
	l := &lookup[K, V]{key: key, held: held}
	return l.result(s.fetch(ctx, s.policy(mode), []*lookup[K, V]{l}, tryHeld))
}

func (s *shared[K, V]) checkable(e *entry[V]) bool {
	return e != nil && e.stamps != nil && e.origin.view == s.core.View()
}

// fetch settles each lookup. With tryHeld, it first tries a plain read of the fences if all are in L1.
func (s *shared[K, V]) fetch(ctx context.Context, p policy, lookups []*lookup[K, V], tryHeld bool) error {
	began := client.Now()
	if err := ctx.Err(); err != nil || len(lookups) == 0 {
		return err
	}
	for _, l := range lookups {
		if l.held != nil && l.held.origin.view == s.core.View() {
			l.origin = l.held.origin
			continue
		}
		var err error
		if l.origin, err = s.resolve(ctx, registry.Ask(s.core.Pool()), l.key); err != nil {
			return err
		}
		l.held = nil
	}
	unsettled := func() []*lookup[K, V] {
		return slices.DeleteFunc(slices.Clone(lookups), func(l *lookup[K, V]) bool { return l.found != nil })
	}
	err := s.core.Distrust()
	if slices.ContainsFunc(lookups, func(l *lookup[K, V]) bool { return l.origin.view != lookups[0].origin.view }) {
		err = store.ErrOutdated
	}
	if err == nil && tryHeld && p.reload == "" && !slices.ContainsFunc(lookups, func(l *lookup[K, V]) bool { return !s.checkable(l.held) }) {
		err = s.checkHeld(ctx, lookups, began)
	}
	if rest := unsettled(); err == nil && len(rest) > 0 {
		err = s.prepare(ctx, p, rest, began)
	}
	rest := unsettled()
	if len(rest) == 0 {
		return nil
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if !s.options.loads() {
		if err != nil {
			return fmt.Errorf("cache %s has no loader to fall back on: %w", s.options.Name, err)
		}
		return nil
	}
	for _, l := range rest {
		if err != nil {
			l.reason, l.closed = bypassReason(err)
			l.closed = l.closed || slices.ContainsFunc(l.origin.domains, func(d *registry.Domain) bool { return d.Problem != "" })
		}
		s.metrics.Fallbacks.WithLabelValues(l.origin.refs[0].Domain, l.reason).Inc()
	}
	return s.load(ctx, p, rest, began)
}

// bypassReason also says whether invalidations have stopped for good, not just for an outage.
func bypassReason(err error) (reason string, closed bool) {
	switch {
	case errors.Is(err, store.ErrUnarmed):
		return "recovering", false
	case errors.Is(err, store.ErrUnavailable), errors.Is(err, store.ErrTimeout):
		return "unavailable", false
	default:
		return "closed", true
	}
}

func allRefs[K comparable, V any](lookups []*lookup[K, V]) []keys.Ref {
	var refs []keys.Ref
	for _, l := range lookups {
		refs = append(refs, l.origin.refs...)
	}
	return refs
}

func (s *shared[K, V]) checkHeld(ctx context.Context, lookups []*lookup[K, V], began client.Instant) error {
	refs := allRefs(lookups)
	fences := make([]store.Reading, len(refs))
	if err := lookups[0].origin.view.Store.Read(ctx, refs, fences); err != nil {
		s.core.Failed(err)
		return err
	}
	for _, l := range lookups {
		s.useHeld(l, fences[:len(l.origin.refs)], began)
		fences = fences[len(l.origin.refs):]
	}
	return nil
}

func (s *shared[K, V]) useHeld(l *lookup[K, V], fences []store.Reading, began client.Instant) bool {
	if l.held == nil || !l.origin.admits(fences, l.held.stamps) {
		return false
	}
	l.found = l.held
	l.held.checked.Store(int64(began))
	s.l1Hits.Inc()
	return true
}

// prepare takes each source's generation, as must be done before a load, and tries L1 and L2 against it.
func (s *shared[K, V]) prepare(ctx context.Context, p policy, lookups []*lookup[K, V], began client.Instant) error {
	var wanted []store.Wanted
	useL2 := p.reload == "" && !s.options.L2.Disabled
	for first, i := 0, 0; useL2 && i < len(lookups); i++ {
		wanted = append(wanted, store.Wanted{Source: first, Name: lookups[i].origin.name})
		first += len(lookups[i].origin.refs)
	}
	var refresh time.Duration
	if s.options.L2.RefreshOnRead {
		refresh = s.l2TTL()
	}
	fences, entries, err := lookups[0].origin.view.Store.Prepare(ctx, allRefs(lookups), wanted, refresh)
	s.core.Count(lookups[0].origin.refs[0].Domain, "read", err)
	if err != nil {
		s.core.Failed(err)
		return err
	}
	for i, l := range lookups {
		own := fences[:len(l.origin.refs)]
		fences = fences[len(own):]
		if !l.origin.open(own) {
			l.reason, l.closed = "closed", true
			s.core.Refresh()
			continue
		}
		l.fences, l.reason = own, p.reload
		if p.reload != "" || s.useHeld(l, own, began) || (useL2 && s.useL2(l, entries[i], began)) {
			continue
		}
		switch {
		case slices.ContainsFunc(own, func(f store.Reading) bool { return f.Pending != nil }):
			l.reason = "pending"
		case l.held != nil || (useL2 && entries[i] != ""):
			l.reason = "stale"
		default:
			l.reason = "miss"
		}
	}
	return nil
}

func (s *shared[K, V]) useL2(l *lookup[K, V], raw string, began client.Instant) bool {
	stamps, payload, ok := store.DecodeEntry(raw, l.origin.id, len(l.origin.refs))
	if !ok || !l.origin.admits(l.fences, stamps) {
		return false
	}
	value, err := s.options.Codec.Unmarshal(payload)
	if err != nil {
		return false
	}
	l.found = s.newEntry(l.origin, value, stamps, client.Never, began)
	s.keep(l.key, l.found)
	s.l2Hits.Inc()
	return true
}
