package client

import (
	"cmp"
	"context"
	cryptorand "crypto/rand"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// errRowAppeared means that a row was inserted between the writer's look and its reservation.
var errRowAppeared = fmt.Errorf("%w: another transaction inserted the row", store.ErrConflict)

// Reserve reserves keys, and returns the version for the first. After an error the writer cannot commit.
func (w *Writer) Reserve(ctx context.Context, wanted []Key) (version int64, err error) {
	if err := w.usable(); err != nil {
		return 0, err
	}
	defer func() { w.failed = err }()
	view, sources, err := w.core.Resolve(ctx, w.tx.ask, wanted)
	if err != nil {
		return 0, err
	}
	if w.view = cmp.Or(w.view, view); w.view.Store != view.Store {
		return 0, store.ErrOutdated
	}
	first := sources[0].Ref
	// One order of locking keeps two writers of the same keys from deadlocking.
	slices.SortFunc(sources, func(a, b Source) int { return strings.Compare(a.Ref.Member(), b.Ref.Member()) })
	sources = slices.CompactFunc(sources, func(a, b Source) bool { return a.Ref == b.Ref })

	if err = w.announce(ctx, sources); err == nil {
		err = w.insist(ctx, sources)
	}
	for _, s := range sources {
		w.core.Count(s.Ref.Domain, "reserve", err)
	}
	if err != nil {
		return 0, err
	}
	return w.held[first].Version.N, nil
}

// announce puts keys that have no table in the outbox. No row changes for them, so nothing else
// would tell the nodes that trust their L1.
func (w *Writer) announce(ctx context.Context, sources []Source) error {
	for _, s := range sources {
		if s.Domain.HasTable() || w.held[s.Ref] != nil {
			continue
		}
		parts, _ := keys.Split(s.Ref.Key) // it came from keys.Join
		array, args := registry.TextArray([]any{s.Ref.Domain}, parts)
		if _, err := w.tx.ask(ctx, "SELECT fencepost.invalidate($1::text, VARIADIC "+array+")::text", args...); err != nil {
			return fmt.Errorf("fencepost.invalidate(): %w", err)
		}
	}
	return nil
}

// insist tries until it is out of patience, and leaves no new reservation behind if it fails.
//
// A release can reach Redis late, or twice. So a token is never used again for a key that it has released.
func (w *Writer) insist(ctx context.Context, sources []Source) error {
	// loose is what failed attempts may have been granted.
	var loose []Source
	giveUp := Now() + w.patience
	for delay := time.Millisecond; ; delay = min(2*delay, 20*time.Millisecond) {
		partly, err := w.try(ctx, sources)
		if err == nil {
			return nil
		}
		if partly {
			loose = slices.DeleteFunc(slices.Clone(sources), func(s Source) bool { return w.held[s.Ref] != nil })
		}
		if len(loose) > 0 && len(w.held) == 0 {
			w.release(ctx, loose)
			loose, w.token = nil, cryptorand.Text()
		}
		if errors.Is(err, store.ErrConflict) && !errors.Is(err, store.ErrOutdated) && Now() <= giveUp {
			if wait.For(ctx, delay/2+rand.N(delay)) { //nolint:gosec // jitter
				continue
			}
			err = ctx.Err()
		}
		w.release(ctx, loose)
		return err
	}
}

// try makes one attempt. If it fails, partly says that some of the keys may be reserved all the same.
func (w *Writer) try(ctx context.Context, sources []Source) (partly bool, _ error) {
	texts, err := w.tx.versions(ctx, sources, true)
	if err != nil {
		return false, fmt.Errorf("lock the row: %w", err)
	}
	writer := store.Writer{Token: w.token, Lease: w.view.Lease}
	xid, snapshot, _ := strings.Cut(texts[len(sources)], " ")
	if writer.XID, err = strconv.ParseUint(xid, 10, 64); err == nil {
		writer.Snapshot, err = xact.ParseSnapshot(snapshot)
	}
	if err != nil {
		return false, fmt.Errorf("fencepost.enlist(): %w", err)
	}
	w.xid = writer.XID

	claims := make([]store.Claim, len(sources))
	var missing []Source
	for i, s := range sources {
		claims[i] = store.Claim{Ref: s.Ref, Fingerprint: s.Domain.Fingerprint, Versioned: s.Domain.Versioned()}
		if observed, err := store.ParseVersion(texts[i]); err == nil {
			claims[i].Observed = observed
		}
		if earlier := w.held[s.Ref]; earlier != nil {
			claims[i].AtLeast = earlier.Version
		}
		if s.Domain.Versioned() && texts[i] == "" {
			missing = append(missing, s)
		}
	}
	granted, err := w.claim(ctx, writer, sources, claims)
	if err == nil && len(missing) > 0 {
		// A missing row cannot be locked. From here on the reservation keeps other fenced writers out.
		if texts, err = w.tx.versions(ctx, missing, false); err == nil && strings.Join(texts, "") != "" {
			err = errRowAppeared
		}
	}
	if err != nil {
		// One script call takes all of its keys or none, so its refusal leaves nothing to undo.
		return !errors.Is(err, store.ErrConflict) || errors.Is(err, errRowAppeared) || len(sources) > 1, err
	}
	for i, s := range sources {
		if w.held[s.Ref] == nil {
			w.core.settings.Metrics.Pending.WithLabelValues(s.Ref.Domain).Inc()
		}
		w.held[s.Ref] = &reservation{Source: s, Stamp: granted[i], missing: slices.Contains(missing, s)}
	}
	return false, nil
}

// claim reserves one version for all the keys that share a version column, since they may name one row.
// That takes a second round trip only when a tombstone is ahead of the rows.
func (w *Writer) claim(ctx context.Context, writer store.Writer, sources []Source, claims []store.Claim) ([]store.Stamp, error) {
	next := make([]store.Version, len(claims))
	for i, c := range claims {
		if next[i] = c.AtLeast; c.Observed.Valid && c.Observed.N < math.MaxInt64 && c.Observed.AtLeast(c.AtLeast) {
			next[i] = store.V(c.Observed.N + 1)
		}
	}
	for range 3 {
		for i, version := range level(sources, next) {
			claims[i].AtLeast = version
		}
		granted, err := w.view.Store.Reserve(ctx, writer, claims)
		if err != nil {
			w.core.Failed(err)
			return nil, err
		}
		for i, stamp := range granted {
			next[i] = stamp.Version
		}
		if slices.Equal(next, level(sources, next)) {
			return granted, nil
		}
	}
	return nil, fmt.Errorf("%w: the fences kept moving", store.ErrConflict)
}

// level raises each version to the highest among the sources that share its version column.
func level(sources []Source, versions []store.Version) []store.Version {
	column := func(i int) [3]string {
		return [3]string{sources[i].Domain.Schema, sources[i].Domain.Table, sources[i].Domain.Version}
	}
	highest := map[[3]string]store.Version{}
	for i, version := range versions {
		if version.AtLeast(highest[column(i)]) {
			highest[column(i)] = version
		}
	}
	levelled := make([]store.Version, len(versions))
	for i := range versions {
		levelled[i] = highest[column(i)]
	}
	return levelled
}
