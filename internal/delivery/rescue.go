package delivery

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// Rescuer finds outbox rows that the WAL will never bring: the slot was advanced or recreated by
// hand, or the outbox was out of its publication for a while. A row that has a place is not
// one of them: it is delivered from the table.
type Rescuer struct {
	suspects []int64
	seenAt   xact.LSN
}

// Pass requeues the rows that were waiting at an earlier pass and still are, although the slot is
// confirmed past that moment. They keep their ids, but not their order among later rows.
//
// It requeues nothing once d's epoch has ended. The slot may then be a successor's, who carries those rows over in order.
func (r *Rescuer) Pass(ctx context.Context, pool *pgxpool.Pool, d *registry.Deployment, confirmed xact.LSN) (int64, error) {
	var rescued int64
	if len(r.suspects) > 0 {
		if confirmed < r.seenAt {
			return 0, nil
		}
		tag, err := pool.Exec(ctx, `
			WITH skipped AS (
				DELETE FROM fencepost.outbox WHERE seq = ANY ($1) AND delivered_at IS NULL AND lsn IS NULL
				AND EXISTS (SELECT FROM fencepost.deployments WHERE prefix = $2 AND epoch_id = $3 AND source <> '')
				RETURNING *)
			INSERT INTO fencepost.outbox (id, prefix, kind, topic, key, type, payload, created_at)
			SELECT id, prefix, kind, topic, key, type, payload, created_at FROM skipped ORDER BY seq`, r.suspects, d.Prefix, d.EpochID)
		if err != nil {
			return 0, fmt.Errorf("requeue skipped outbox rows: %w", err)
		}
		rescued = tag.RowsAffected()
	}
	r.suspects = nil
	err := pool.QueryRow(ctx, `
		SELECT ARRAY(SELECT seq FROM fencepost.outbox WHERE prefix = $1 AND delivered_at IS NULL AND lsn IS NULL ORDER BY seq LIMIT $2),
		       pg_current_wal_insert_lsn()::text`, d.Prefix, step).Scan(&r.suspects, &r.seenAt)
	if err != nil {
		r.suspects = nil
		return rescued, fmt.Errorf("look for skipped outbox rows: %w", err)
	}
	return rescued, nil
}
