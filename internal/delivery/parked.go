package delivery

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/registry"
)

// Undeliverable is a row to park.
type Undeliverable struct {
	Row
	// Source is the table that it came from, or "message".
	Source, Reason string
}

// Park keeps rows whole for a person to look at. Parking one twice keeps one copy.
func Park(ctx context.Context, pool *pgxpool.Pool, d *registry.Deployment, rows []Undeliverable) error {
	// A logical message is any bytes, and PostgreSQL's text is not.
	text := func(s string) string { return strings.ReplaceAll(strings.ToValidUTF8(s, "\uFFFD"), "\x00", "\uFFFD") }
	batch := &pgx.Batch{}
	for _, r := range rows {
		batch.Queue(`
			INSERT INTO fencepost.parked (prefix, place, source, reason, event_id, kind, topic, key, type, payload)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) ON CONFLICT DO NOTHING`,
			d.Prefix, d.EpochID+" "+r.At.String(), r.Source, text(r.Reason), text(r.ID), r.Kind,
			text(r.Topic), text(r.Key), text(r.Type), append([]byte{}, r.Payload...))
	}
	if err := pool.SendBatch(ctx, batch).Close(); err != nil {
		return fmt.Errorf("park undeliverable rows: %w", err)
	}
	return nil
}

// ParkedRow describes a parked row. Its payload stays in table fencepost.parked.
type ParkedRow struct {
	ID       int64     `json:"id"`
	Source   string    `json:"source"`
	Reason   string    `json:"reason"`
	EventID  string    `json:"event_id"`
	Topic    string    `json:"topic"`
	Key      string    `json:"key"`
	Type     string    `json:"type"`
	Bytes    int64     `json:"payload_bytes"`
	ParkedAt time.Time `json:"parked_at"`
}

// Parked lists up to limit parked rows whose id is above after, oldest first.
func Parked(ctx context.Context, pool *pgxpool.Pool, prefix string, after int64, limit int) ([]ParkedRow, error) {
	rows, _ := pool.Query(ctx, `
		SELECT id, source, reason, event_id, topic, key, type, octet_length(payload), parked_at
		FROM fencepost.parked WHERE prefix = $1 AND id > $2 ORDER BY id LIMIT $3`, prefix, after, limit)
	parked, err := pgx.CollectRows(rows, pgx.RowToStructByPos[ParkedRow])
	if err != nil {
		return nil, fmt.Errorf("list parked rows: %w", err)
	}
	return parked, nil
}

// Retry puts a parked row back in the outbox under its original id. If it still cannot be
// delivered it stays parked, and the error says why.
func Retry(ctx context.Context, pool *pgxpool.Pool, prefix string, id int64) error {
	err := pool.QueryRow(ctx, `
		WITH p AS (DELETE FROM fencepost.parked WHERE prefix = $1 AND id = $2 RETURNING *)
		SELECT fencepost.enqueue(kind, topic, key, type, nullif(convert_from(payload, 'UTF8'), '')::jsonb, nullif(event_id, '')) FROM p`,
		prefix, id).Scan(new(string))
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return fmt.Errorf("row %d stays parked: %s; mend the cause or the row in fencepost.parked, or drop it", id, pgErr.Message)
	}
	if errors.Is(err, pgx.ErrNoRows) {
		return notParked(id)
	}
	return err
}

// Drop deletes a parked row for good.
func Drop(ctx context.Context, pool *pgxpool.Pool, prefix string, id int64) error {
	tag, err := pool.Exec(ctx, `DELETE FROM fencepost.parked WHERE prefix = $1 AND id = $2`, prefix, id)
	if err == nil && tag.RowsAffected() == 0 {
		return notParked(id)
	}
	return err
}

func notParked(id int64) error {
	return fmt.Errorf("no row %d is parked; `repair outbox list` shows those that are", id)
}
