package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

// attemptPatience is how long one attempt waits for a reservation while it holds row locks.
// The other writer may be waiting for those, a deadlock that PostgreSQL cannot see.
const attemptPatience = 100 * time.Millisecond

// Write runs fn in a transaction, again if it meets contention, and owns its reservations on every exit.
func (c *Core) Write(ctx context.Context, fn func(context.Context, pgx.Tx, *Writer) error) error {
	giveUp := Now() + c.settings.WriteWait
	for delay := time.Millisecond; ; delay = min(2*delay, 50*time.Millisecond) {
		err := c.writeOnce(ctx, fn)
		state := sqlState(err)
		contended := errors.Is(err, store.ErrConflict) || state == "40001" || state == "40P01"
		if !contended || errors.Is(err, ErrCommitUnknown) || Now() > giveUp || !wait.For(ctx, delay/2+rand.N(delay)) { //nolint:gosec // jitter
			return err
		}
	}
}

func (c *Core) writeOnce(ctx context.Context, fn func(context.Context, pgx.Tx, *Writer) error) error {
	tx, err := c.pool.Begin(ctx)
	if err != nil {
		return fmt.Errorf("begin: %w", err)
	}
	w := c.Begin(tx)
	w.patience = min(w.patience, attemptPatience)
	defer w.Abort(ctx)
	if err := fn(ctx, managedTx{tx}, w); err != nil {
		return err
	}
	return w.Commit(ctx)
}

// managedTx keeps fn from ending the transaction behind the writer's back.
type managedTx struct{ pgx.Tx }

var errManaged = fmt.Errorf("%w: Write ends the transaction itself; return nil to commit, or an error to roll back", store.ErrInvalid)

func (managedTx) Commit(context.Context) error   { return errManaged }
func (managedTx) Rollback(context.Context) error { return errManaged }
