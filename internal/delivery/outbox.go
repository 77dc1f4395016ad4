// Package delivery keeps the books of Fencepost's outbox: which rows have a place in the order of
// delivery, which have reached Redis, and which could not. Package outbox writes the rows.
package delivery

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// The kinds of outbox row.
const (
	Event         = "event"
	Invalidate    = "invalidate"
	InvalidateAll = "invalidate_all"
)

// step is the most rows that one statement changes. One that took all of a backlog could time out for ever.
const step = 5000

// Row is an outbox row, or an event from another source.
type Row struct {
	ID, Kind string
	// Topic is the domain of an invalidation.
	Topic, Key, Type, Payload string
	At                        xact.Position
}

// Mark records where the WAL delivered an outbox row.
type Mark struct {
	Seq int64
	At  xact.Position
}

// MarkDelivered notes that rows have reached Redis. It must come before PostgreSQL is acknowledged:
// from then on the rows' places are all that can bring them back if Redis loses them.
func MarkDelivered(ctx context.Context, pool *pgxpool.Pool, epoch int, marks []Mark) error {
	seqs, lsns, ords := make([]int64, len(marks)), make([]string, len(marks)), make([]int64, len(marks))
	for i, mark := range marks {
		seqs[i], lsns[i], ords[i] = mark.Seq, mark.At.LSN.String(), mark.At.Index
	}
	_, err := pool.Exec(ctx, `
		UPDATE fencepost.outbox o SET epoch = $1, lsn = m.lsn::pg_lsn, ord = m.ord, delivered_at = now()
		FROM unnest($2::int8[], $3::text[], $4::int8[]) m(seq, lsn, ord)
		WHERE o.seq = m.seq AND o.seq = ANY ($2) AND o.delivered_at IS NULL`, epoch, seqs, lsns, ords)
	if err != nil {
		return fmt.Errorf("mark outbox rows as delivered: %w", err)
	}
	return nil
}

// Placed calls each for up to limit rows with a place in [from, until), in order.
func Placed(ctx context.Context, pool *pgxpool.Pool, d *registry.Deployment, from xact.Position, until xact.LSN, limit int, each func(Row) error) error {
	rows, _ := pool.Query(ctx, `
		SELECT id, kind, topic, key, type, coalesce(payload::text, ''), lsn::text, ord FROM fencepost.outbox o
		WHERE prefix = $1 AND epoch = $2 AND (lsn, ord) >= ($3::text::pg_lsn, $4) AND lsn < $5::text::pg_lsn
		ORDER BY o.lsn, ord LIMIT $6`, d.Prefix, d.Epoch, from.LSN.String(), from.Index, until.String(), limit)
	var r Row
	_, err := pgx.ForEachRow(rows, []any{&r.ID, &r.Kind, &r.Topic, &r.Key, &r.Type, &r.Payload, &r.At.LSN, &r.At.Index},
		func() error { return each(r) })
	if err != nil {
		return fmt.Errorf("deliver from the outbox: %w", err)
	}
	return nil
}

// MarkPlaced notes that every row with a place before until has reached Redis.
func MarkPlaced(ctx context.Context, pool *pgxpool.Pool, d *registry.Deployment, until xact.LSN) error {
	_, err := inSteps(ctx, pool, `
		UPDATE fencepost.outbox SET delivered_at = now() WHERE seq = ANY (ARRAY(
			SELECT seq FROM fencepost.outbox WHERE prefix = $2 AND delivered_at IS NULL AND epoch = $3 AND lsn < $4::text::pg_lsn
			ORDER BY seq LIMIT $1))`, d.Prefix, d.Epoch, until.String())
	if err != nil {
		return fmt.Errorf("mark outbox rows as delivered: %w", err)
	}
	return nil
}

// Prune deletes rows that were delivered more than retention ago.
func Prune(ctx context.Context, pool *pgxpool.Pool, prefix string, retention time.Duration) (int64, error) {
	total, err := inSteps(ctx, pool, `
		DELETE FROM fencepost.outbox WHERE seq = ANY (ARRAY(
			SELECT seq FROM fencepost.outbox WHERE prefix = $2 AND delivered_at < now() - $3::int8 * interval '1 millisecond'
			ORDER BY delivered_at LIMIT $1))`, prefix, retention.Milliseconds())
	if err != nil {
		return total, fmt.Errorf("prune the outbox: %w", err)
	}
	return total, nil
}

// inSteps repeats a statement whose $1 limits its rows until it finds fewer, and returns how many it changed.
func inSteps(ctx context.Context, pool *pgxpool.Pool, statement string, args ...any) (total int64, _ error) {
	for {
		tag, err := pool.Exec(ctx, statement, append([]any{step}, args...)...)
		if total += tag.RowsAffected(); err != nil || tag.RowsAffected() < step {
			return total, err
		}
	}
}

// Backlog counts the rows that wait for delivery, and those that are parked.
func Backlog(ctx context.Context, db xact.Querier, prefix string) (waiting, parked int64, err error) {
	err = db.QueryRow(ctx, `
		SELECT (SELECT count(*) FROM fencepost.outbox WHERE prefix = $1 AND delivered_at IS NULL),
		       (SELECT count(*) FROM fencepost.parked WHERE prefix = $1)`, prefix).Scan(&waiting, &parked)
	if err != nil {
		return 0, 0, fmt.Errorf("count the outbox's backlog: %w", err)
	}
	return waiting, parked, nil
}
