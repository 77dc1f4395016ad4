package deployment

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// FollowOutboxes calls missed for each of the application's outboxes that was out of its publication at some time
// after from. What was inserted meanwhile is not in the stream, and only its owner knows which rows those are.
func (k *Keeper) FollowOutboxes(ctx context.Context, p Published, missed func(table string, from xact.LSN) error) error {
	for table, signature := range p.outboxSignatures(k.Config) {
		var was string
		var from xact.LSN
		err := k.Pool.QueryRow(ctx, `SELECT signature, seen_lsn::text FROM fencepost.outbox_tables WHERE prefix = $1 AND name = $2`,
			k.Config.Redis.Prefix, table).Scan(&was, &from)
		switch {
		case errors.Is(err, pgx.ErrNoRows):
			err = nil // A table with no record is new, and nothing was promised of it yet.
		case err == nil && was != signature:
			err = missed(table, from)
		case err == nil && signature == unpublished:
			continue // The record stays, so that the last gap covers all of the time that the table was away.
		}
		if err == nil {
			_, err = k.Pool.Exec(ctx, `
				INSERT INTO fencepost.outbox_tables VALUES ($1, $2, $3, $4::text::pg_lsn)
				ON CONFLICT (prefix, name) DO UPDATE SET signature = excluded.signature, seen_lsn = excluded.seen_lsn`,
				k.Config.Redis.Prefix, table, signature, p.at.String())
		}
		if err != nil {
			return fmt.Errorf("follow outbox table %s: %w", table, err)
		}
	}
	return nil
}

// outboxSignatures gives each of outbox.tables, as it is written, a text that changes when inserts may have gone unpublished.
func (p Published) outboxSignatures(cfg *config.Config) map[string]string {
	if len(p.publications) == 0 {
		return nil
	}
	signatures := map[string]string{}
	for _, outbox := range cfg.Outbox.Tables {
		signatures[outbox.Table] = unpublished
	}
	for _, b := range p.Bindings {
		if table := b.Table.Quoted(); b.Outbox != nil && p.publications[1].Covers(table) {
			signatures[b.Outbox.Table] = p.publications[1].Tables[table]
		}
	}
	return signatures
}
