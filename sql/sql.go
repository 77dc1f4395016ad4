// Package sql holds the migrations of schema fencepost: the outbox, the record of domains, and the
// functions invalidate, invalidate_all and emit. The worker applies them itself on start.
package sql

import (
	"context"
	"embed"
	"fmt"
	"io/fs"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/registry"
)

//go:embed migrations/*.sql
var files embed.FS

// The lock makes concurrent runs take turns. The schema is looked for first, because
// CREATE SCHEMA IF NOT EXISTS needs a privilege that a least-privileged worker lacks.
const bootstrap = `DO $bootstrap$ BEGIN
    PERFORM pg_advisory_xact_lock(1178947140, 0);
    IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'fencepost') THEN
        CREATE SCHEMA fencepost;
    END IF;
    CREATE TABLE IF NOT EXISTS fencepost.migrations (
        version    integer PRIMARY KEY,
        applied_at timestamptz NOT NULL DEFAULT now()
    );
END $bootstrap$;
`

const step = `DO $migration$ BEGIN
IF NOT EXISTS (SELECT FROM fencepost.migrations WHERE version = %[1]d) THEN
%[2]s
INSERT INTO fencepost.migrations (version) VALUES (%[1]d);
END IF;
END $migration$;
`

// Script returns SQL that brings the schema up to date from any earlier version, or from nothing.
// Run it in one READ COMMITTED transaction, as the role that the worker connects with.
func Script() string {
	var script strings.Builder
	script.WriteString(bootstrap)
	names, _ := fs.Glob(files, "migrations/*.sql")
	for i, name := range names {
		body, _ := files.ReadFile(name)
		fmt.Fprintf(&script, step, i+1, body)
	}
	return script.String()
}

// Migrate runs Script if the schema is behind. It refuses a schema written by a newer release.
// Several processes may call it at once.
func Migrate(ctx context.Context, pool *pgxpool.Pool) error {
	version, err := registry.SchemaVersion(ctx, pool)
	if err != nil || version == registry.Format {
		return err
	}
	err = pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, Script())
		return err
	})
	if err != nil {
		return fmt.Errorf("migrate schema fencepost: %w", err)
	}
	return nil
}
