package registry

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// Row is what the table holds for one key.
type Row struct {
	Exists bool
	// Version is nil if the row is missing, or its version NULL, or the domain has none.
	Version *int64
}

// Pinned runs one query with values printed as in the WAL and row-level security off,
// so that a policy makes the query fail instead of making rows look deleted.
// The settings last for this round trip only, which suits a transaction pooler.
func Pinned(ctx context.Context, pool *pgxpool.Pool, read func(pgx.Rows) error, sql string, args ...any) error {
	names, values := []string{"row_security"}, []string{"off"}
	for name, value := range keys.OutputSettings() {
		names, values = append(names, name), append(values, value)
	}
	batch := &pgx.Batch{}
	batch.Queue(`SELECT set_config(n, v, true) FROM unnest($1::text[], $2::text[]) s(n, v)`, names, values)
	batch.Queue(sql, args...).Query(read)
	return pool.SendBatch(ctx, batch).Close()
}

// Rows looks up encoded keys, and returns the snapshot that it saw them in.
func (d *Domain) Rows(ctx context.Context, pool *pgxpool.Pool, texts []string) ([]Row, xact.Snapshot, error) {
	columns := make([][]string, len(d.Key))
	for _, text := range texts {
		parts, err := keys.Split(text)
		if err != nil || len(parts) != len(d.Key) {
			return nil, xact.Snapshot{}, d.badKey(fmt.Errorf("%.80q does not have %d parts", text, len(d.Key)))
		}
		for i, part := range parts {
			columns[i] = append(columns[i], part)
		}
	}
	args, arrays, names := make([]any, len(d.Key)), make([]string, len(d.Key)), make([]string, len(d.Key))
	for i := range d.Key {
		args[i], arrays[i], names[i] = columns[i], fmt.Sprintf("$%d::text[]", i+1), fmt.Sprintf("k%d", i)
	}
	version := "NULL"
	if d.Versioned() {
		version = d.VersionColumn()
	}
	sql := fmt.Sprintf(`
		SELECT r.found IS NOT NULL, r.version, CASE WHEN u.n = 1 THEN pg_current_snapshot()::text ELSE '' END
		FROM unnest(%s) WITH ORDINALITY u(%s, n)
		LEFT JOIN LATERAL (SELECT true AS found, %s::int8 AS version FROM %s t WHERE %s LIMIT 1) r ON true
		ORDER BY u.n`,
		strings.Join(arrays, ", "), strings.Join(names, ", "), version, d.QuotedTable(),
		d.Match(func(i int) string { return "u." + names[i] }))

	found := make([]Row, 0, len(texts))
	var snap xact.Snapshot
	err := Pinned(ctx, pool, func(rows pgx.Rows) error {
		var row Row
		var snapshot string
		_, err := pgx.ForEachRow(rows, []any{&row.Exists, &row.Version, &snapshot}, func() (err error) {
			if found = append(found, row); snapshot != "" {
				snap, err = xact.ParseSnapshot(snapshot)
			}
			return err
		})
		return err
	}, sql, args...)
	if err != nil {
		return nil, xact.Snapshot{}, fmt.Errorf("read %s: %w", d.QuotedTable(), err)
	}
	return found, snap, nil
}
