package fence

import (
	"context"
	"database/sql"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/client"
)

// Writer holds the reservations of one transaction. Like the transaction, it is for one goroutine.
type Writer client.Writer

func (w *Writer) writer() *client.Writer { return (*client.Writer)(w) }

// Write runs fn in a transaction and commits it. fn reserves each key before it changes the row.
//
// However fn ends (error, panic, cancelled context) and however COMMIT does, no reservation is
// released early and none is left for good. On a conflict, a deadlock or a serialization failure fn
// runs again, for up to Options.WriteWait, so it should have no effect outside the transaction.
func (c *Coordinator) Write(ctx context.Context, fn func(ctx context.Context, tx pgx.Tx, w *Writer) error) error {
	return c.core().Write(ctx, func(ctx context.Context, tx pgx.Tx, w *client.Writer) error { return fn(ctx, tx, (*Writer)(w)) })
}

// Begin returns a Writer for a transaction that the caller has begun. Defer its Abort at once.
// tx must be a real transaction, not a savepoint.
func (c *Coordinator) Begin(tx pgx.Tx) *Writer { return (*Writer)(c.core().Begin(tx)) }

// BeginSQL is Begin for database/sql.
func (c *Coordinator) BeginSQL(tx *sql.Tx) *Writer { return (*Writer)(c.core().BeginSQL(tx)) }

// Reserve locks the keys' rows and reserves the keys, all or none, in one round trip to Redis.
// It returns the version that the first key's row must be given, unless the row is deleted; zero if
// its domain has no version column. Keys of one call that share a version column get one version.
//
// If Reserve fails, as it does when Redis is down, the Writer refuses to commit.
func (w *Writer) Reserve(ctx context.Context, key Key, more ...Key) (version int64, err error) {
	return w.writer().Reserve(ctx, internalKeys(append([]Key{key}, more...)))
}

// Version returns the version that was reserved for key.
func (w *Writer) Version(ctx context.Context, key Key) (int64, error) {
	return w.writer().Version(ctx, client.Key(key))
}

// Commit checks that each reserved row carries its version or is gone, commits the transaction, and
// then the fences. A failure of that last step is no error: the worker finishes it.
func (w *Writer) Commit(ctx context.Context) error { return w.writer().Commit(ctx) }

// Abort rolls the transaction back and releases its reservations. After Commit it does nothing.
// If something else has ended the transaction, even with COMMIT, Abort asks PostgreSQL and
// releases them only once it is over; so code whose framework commits need only defer Abort.
func (w *Writer) Abort(ctx context.Context) { w.writer().Abort(ctx) }
