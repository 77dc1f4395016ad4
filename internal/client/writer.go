package client

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// Package fence documents these.
var (
	ErrNotWritten    = errors.New("the row does not carry its reserved version")
	ErrCommitUnknown = errors.New("the outcome of COMMIT is unknown")

	errFinished = fmt.Errorf("%w: the write has already been committed or aborted", store.ErrInvalid)
)

// Writer holds the reservations of one transaction. Its fields are unexported for the reason that Core's are.
type Writer struct {
	core  *Core
	tx    transaction
	token string
	// patience is how long Reserve waits for another transaction's reservation.
	patience time.Duration

	view     *View
	xid      uint64
	held     map[keys.Ref]*reservation
	failed   error
	finished bool
}

type reservation struct {
	Source
	store.Stamp
	// missing means that there was no row when the key was reserved.
	missing bool
	fills   []Fill
}

// Fill puts a row, as written, into one cache after COMMIT.
type Fill struct {
	// NoRow, if set, fails the write when the row neither was nor is there.
	NoRow error
	// L2 may be nil.
	L2 func(store.Stamp) store.Fill
	// L1 is told when the row was last known to be current, and when its fence was checked.
	L1 func(stamp store.Stamp, loaded, checked Instant)
}

func (c *Core) newWriter(tx transaction) *Writer {
	return &Writer{core: c, tx: tx, token: rand.Text(), patience: c.settings.WriteWait, held: map[keys.Ref]*reservation{}}
}

func (w *Writer) usable() error {
	if w.finished {
		return errFinished
	}
	return w.failed
}

// Ask runs a query in the writer's transaction.
func (w *Writer) Ask() registry.AskText { return w.tx.ask }

// Of reports whether the writer belongs to core.
func (w *Writer) Of(core *Core) bool { return w.core == core }

func (w *Writer) reserved(ref keys.Ref) (*reservation, error) {
	if r := w.held[ref]; r != nil {
		return r, nil
	}
	return nil, fmt.Errorf("%w: %.200q is not reserved in this transaction; call Reserve first", registry.ErrBadKey, ref.Member())
}

// Version returns the version reserved for a key.
func (w *Writer) Version(ctx context.Context, key Key) (int64, error) {
	_, sources, err := w.core.Resolve(ctx, w.tx.ask, []Key{key})
	if err != nil {
		return 0, err
	}
	r, err := w.reserved(sources[0].Ref)
	if err != nil {
		return 0, err
	}
	return r.Version.N, nil
}

// AddFill has fill done if the transaction commits and the row is still current.
func (w *Writer) AddFill(ref keys.Ref, fill Fill) error {
	if err := w.usable(); err != nil {
		return err
	}
	r, err := w.reserved(ref)
	if err == nil {
		r.fills = append(r.fills, fill)
	}
	return err
}

// Commit checks the rows, commits the transaction, and then the fences.
func (w *Writer) Commit(ctx context.Context) error {
	if err := w.usable(); err != nil {
		w.Abort(ctx)
		return err
	}
	held := slices.Collect(maps.Values(w.held))
	written, err := w.verify(ctx, held)
	if err == nil {
		// With the context already over no COMMIT would be sent, so its outcome is not in doubt.
		err = ctx.Err()
	}
	if err != nil {
		w.Abort(ctx)
		return err
	}
	current := Now()
	err = w.tx.commit(ctx)
	defer w.finish()
	switch {
	case err == nil:
		w.commitFences(context.WithoutCancel(ctx), held, written, current)
		return nil
	case refused(err):
		w.release(ctx, w.sources())
		return fmt.Errorf("commit: %w", err)
	default:
		w.releaseIfEnded(ctx)
		return fmt.Errorf("%w: %w", ErrCommitUnknown, err)
	}
}

// verify finds each row either carrying its reserved version, or gone.
func (w *Writer) verify(ctx context.Context, held []*reservation) ([]store.Written, error) {
	// Sorted, so that the same writes make the same statement.
	slices.SortFunc(held, func(a, b *reservation) int { return strings.Compare(a.Ref.Domain, b.Ref.Domain) })
	sources := make([]Source, len(held))
	for i, r := range held {
		sources[i] = r.Source
	}
	texts, err := w.tx.versions(ctx, sources, false)
	if err != nil {
		return nil, fmt.Errorf("check the rows before COMMIT: %w", err)
	}
	written := make([]store.Written, len(held))
	for i, r := range held {
		written[i] = store.Written{Ref: r.Ref, Reserved: r.Stamp, Deleted: r.Version.Valid && texts[i] == ""}
		for _, fill := range r.fills {
			if r.missing && written[i].Deleted && fill.NoRow != nil {
				return nil, fill.NoRow
			}
		}
		if !written[i].Deleted && texts[i] != r.Version.String() {
			return nil, fmt.Errorf("%w: %.200q has version %s, not %s; set %s to the version that Reserve returned, and check that the statement matched the row",
				ErrNotWritten, r.Ref.Member(), texts[i], r.Version, r.Domain.Version)
		}
	}
	return written, nil
}

func (w *Writer) commitFences(ctx context.Context, held []*reservation, written []store.Written, current Instant) {
	if len(held) == 0 {
		return
	}
	for i, r := range held {
		w.core.Drop(r.Ref)
		for _, fill := range r.fills {
			if fill.L2 != nil {
				written[i].Fills = append(written[i].Fills, fill.L2(r.Stamp))
			}
		}
	}
	checked := After(Now())
	admitted, err := w.view.Store.Commit(ctx, w.token, written)
	if err != nil {
		// The write is done. Its reservations keep readers on PostgreSQL until the worker finalizes them.
		w.core.Failed(err)
		w.core.settings.Log.Warn("fencepost: committed, but could not commit the fences; the worker will", "error", err)
	}
	for i, r := range held {
		w.core.Count(r.Ref.Domain, "commit", err)
		for _, fill := range r.fills {
			if err == nil && admitted[i] {
				fill.L1(r.Stamp, current, checked)
			}
		}
	}
}

// Abort rolls back and releases the reservations. It does nothing after Commit or Abort.
func (w *Writer) Abort(ctx context.Context) {
	if w.finished {
		return
	}
	defer w.finish()
	limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	if err := w.tx.rollback(limited); errors.Is(err, pgx.ErrTxClosed) || errors.Is(err, sql.ErrTxDone) {
		// Its owner has ended it, perhaps with a COMMIT that is still on its way.
		w.releaseIfEnded(ctx)
		return
	}
	// Even if ROLLBACK failed: no COMMIT was sent, and none can be.
	w.release(ctx, w.sources())
}

func (w *Writer) sources() []Source {
	sources := make([]Source, 0, len(w.held))
	for _, r := range w.held {
		sources = append(sources, r.Source)
	}
	return sources
}

// releaseIfEnded leaves the reservations to the sweeper, unless PostgreSQL shows the transaction to be over.
func (w *Writer) releaseIfEnded(ctx context.Context) {
	if len(w.held) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), w.core.settings.Timeout)
	defer cancel()
	for attempt := 0; attempt < 4 && wait.For(ctx, time.Duration(attempt)*10*time.Millisecond); attempt++ {
		if snapshot, err := xact.CurrentSnapshot(ctx, w.core.pool); err == nil && snapshot.Ended(w.xid) {
			w.release(ctx, w.sources())
			break
		}
	}
	for ref := range w.held {
		w.core.Drop(ref)
	}
}

// release ends reservations with a new generation, which is right whichever way the transaction ended.
func (w *Writer) release(ctx context.Context, sources []Source) {
	if len(sources) == 0 {
		return
	}
	settlements := make([]store.Settlement, len(sources))
	for i, s := range sources {
		settlements[i] = store.Settlement{Ref: s.Ref, Token: w.token}
	}
	_, err := w.view.Store.Settle(context.WithoutCancel(ctx), settlements)
	for _, s := range sources {
		w.core.Count(s.Ref.Domain, "abort", err)
	}
}

func (w *Writer) finish() {
	w.finished = true
	for ref := range w.held {
		w.core.settings.Metrics.Pending.WithLabelValues(ref.Domain).Dec()
	}
}
