package deployment

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// EndEpoch notes that the history is broken. Until StartEpoch has committed, any leader starts over
// from here, which makes every step in between safe to crash in.
func EndEpoch(ctx context.Context, pool *pgxpool.Pool, prefix string) error {
	if _, err := pool.Exec(ctx, `UPDATE fencepost.deployments SET source = '' WHERE prefix = $1`, prefix); err != nil {
		return fmt.Errorf("end the epoch: %w", err)
	}
	return nil
}

// Epoch is a history that is about to begin.
type Epoch struct {
	Source string
	Start  xact.LSN
	// Snapshot, if set, shows exactly the commits that the new slot will not bring.
	Snapshot string
	// Held is the position in the old epoch before which Redis holds everything.
	Held xact.Position
}

// StartEpoch begins e. The outbox rows that Redis does not hold are carried over to just before its start.
func StartEpoch(ctx context.Context, pool *pgxpool.Pool, old *registry.Deployment, e Epoch) error {
	err := pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{IsoLevel: pgx.RepeatableRead}, func(tx pgx.Tx) error {
		if e.Snapshot != "" {
			if _, err := tx.Exec(ctx, "SET TRANSACTION SNAPSHOT '"+strings.ReplaceAll(e.Snapshot, "'", "''")+"'"); err != nil {
				return err
			}
		}
		batch := &pgx.Batch{}
		batch.Queue(`
			UPDATE fencepost.outbox o SET epoch = $2 + 1, lsn = $3::text::pg_lsn - 1, ord = c.n, delivered_at = NULL
			FROM (SELECT seq, row_number() OVER (ORDER BY epoch, lsn, ord, seq) AS n FROM fencepost.outbox
			      WHERE prefix = $1 AND (delivered_at IS NULL OR (epoch = $2 AND (lsn, ord) >= ($4::text::pg_lsn, $5)))) c
			WHERE o.seq = c.seq`, old.Prefix, old.Epoch, e.Start.String(), e.Held.LSN.String(), e.Held.Index)
		batch.Queue(`DELETE FROM fencepost.replay_marks WHERE prefix = $1`, old.Prefix)
		batch.Queue(`
			UPDATE fencepost.deployments
			SET epoch = $2 + 1, epoch_id = $3, source = $4, start_lsn = $5::text::pg_lsn, poll_from = '0/0', poll_to = $5::text::pg_lsn
			WHERE prefix = $1 AND epoch_id = $6`, old.Prefix, old.Epoch, rand.Text(), e.Source, e.Start.String(), old.EpochID).
			Exec(func(tag pgconn.CommandTag) error {
				if tag.RowsAffected() == 0 {
					return errors.New("another worker was first")
				}
				return nil
			})
		return tx.SendBatch(ctx, batch).Close()
	})
	if err != nil {
		return fmt.Errorf("start a new epoch: %w", err)
	}
	return nil
}

// RecordGap notes a stretch of WAL that could not be delivered, keeping the last hundred.
func RecordGap(ctx context.Context, pool *pgxpool.Pool, prefix string, from, to xact.LSN, reason string) error {
	_, err := pool.Exec(ctx, `
		WITH pruned AS (
			DELETE FROM fencepost.gaps WHERE prefix = $1
			AND found_at < (SELECT found_at FROM fencepost.gaps WHERE prefix = $1 ORDER BY found_at DESC OFFSET 98 LIMIT 1))
		INSERT INTO fencepost.gaps (prefix, from_lsn, to_lsn, reason) VALUES ($1, $2::text::pg_lsn, $3::text::pg_lsn, $4)
		ON CONFLICT DO NOTHING`, prefix, from.String(), to.String(), reason)
	if err != nil {
		return fmt.Errorf("record a gap: %w", err)
	}
	return nil
}
