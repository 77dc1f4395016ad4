package delivery

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// Channel is notified of new rows when polling.
const Channel = "fencepost_outbox"

// Polled says that rows have been given the position From, and that the next will get To.
type Polled struct {
	From, To xact.LSN
	// More means that rows may be left. To is then short of the WAL's end, so that no barrier passes them.
	More bool
}

// Poll gives a place to committed rows that have none. Going by state and not by id, it cannot skip
// a row whose transaction commits late. The lock on the deployment's row lets any number of workers call it.
func Poll(ctx context.Context, pool *pgxpool.Pool, prefix string) (p Polled, err error) {
	batch := &pgx.Batch{}
	// The rows must be looked for after the WAL's end is read. And a serializable poll would make emitting transactions fail.
	batch.Queue(`BEGIN ISOLATION LEVEL READ COMMITTED`)
	batch.Queue(`SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'`)
	batch.Queue(`
		UPDATE fencepost.deployments SET poll_from = poll_to, poll_to = greatest(pg_current_wal_insert_lsn(), poll_to + 1)
		WHERE prefix = $1`, prefix)
	batch.Queue(`
		WITH placed AS (
			UPDATE fencepost.outbox o SET epoch = d.epoch, lsn = d.poll_from, ord = o.seq FROM fencepost.deployments d
			WHERE d.prefix = $1 AND o.seq = ANY (ARRAY(
				SELECT seq FROM fencepost.outbox WHERE prefix = $1 AND delivered_at IS NULL AND lsn IS NULL ORDER BY seq LIMIT $2))
			RETURNING 1)
		UPDATE fencepost.deployments SET poll_to = CASE WHEN more THEN poll_from + 1 ELSE poll_to END
		FROM (SELECT count(*) = $2 AS more FROM placed) counted
		WHERE prefix = $1 RETURNING poll_from::text, poll_to::text, more`, prefix, step).
		QueryRow(func(row pgx.Row) error { return row.Scan(&p.From, &p.To, &p.More) })
	batch.Queue(`COMMIT`)
	if err := pool.SendBatch(ctx, batch).Close(); err != nil {
		return Polled{}, fmt.Errorf("poll the outbox: %w", err)
	}
	return p, nil
}
