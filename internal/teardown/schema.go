package teardown

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/sql"
)

var created = regexp.MustCompile(`CREATE (?:UNLOGGED )?(?:TABLE|FUNCTION) (?:IF NOT EXISTS )?fencepost\.(\w+)`)

// ownNames matches what the migrations and River create. A role named fencepost has the schema
// first on its search path, so a user's table can be in there too.
func ownNames() string {
	names := []string{`river_\w+`}
	for _, match := range created.FindAllStringSubmatch(sql.Script(), -1) {
		names = append(names, match[1])
	}
	return "^(" + strings.Join(names, "|") + ")$"
}

// refuseCallers looks into function bodies, whose dependencies PostgreSQL does not record.
// A trigger that called a dropped function would make the application's writes fail.
func (p *Plan) refuseCallers(ctx context.Context) error {
	rows, _ := p.target.Pool.Query(ctx, `
		SELECT p.oid::regprocedure::text FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
		WHERE nspname <> 'fencepost' AND prosrc ~* '\mfencepost"?\s*\.\s*"?(emit|invalidate|invalidate_all)\M' ORDER BY 1`)
	callers, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil || len(callers) == 0 {
		return err
	}
	return fmt.Errorf("these functions call into schema fencepost, and would fail without it: %s; change or drop them, or add --force",
		strings.Join(callers, ", "))
}

// removeRecords drops the schema or deletes the deployment's rows, wholly or not at all.
func (p *Plan) removeRecords(ctx context.Context) error {
	if !p.Schema && !p.Recorded {
		return nil
	}
	err := pgx.BeginTxFunc(ctx, p.target.Pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		// The application's calls of emit queue behind a waiting DROP, so it must not wait long.
		if _, err := tx.Exec(ctx, `SET LOCAL lock_timeout = '5s'; LOCK fencepost.deployments IN EXCLUSIVE MODE`); err != nil {
			return err
		}
		var last bool
		if err := tx.QueryRow(ctx, `SELECT NOT EXISTS (SELECT FROM fencepost.deployments WHERE prefix <> $1)`, p.own.Prefix).Scan(&last); err != nil {
			return err
		}
		if p.Schema = p.Schema && last; p.Schema {
			return dropSchema(ctx, tx)
		}
		return deleteRows(ctx, tx, p.own.Prefix)
	})
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		switch pgErr.Code {
		case "2BP01":
			return fmt.Errorf("objects of yours depend on schema fencepost: %s; drop or move them first", strings.ReplaceAll(pgErr.Detail, "\n", ", "))
		case "55P03", "40P01":
			return fmt.Errorf("%w; an open transaction is using schema fencepost, so try again when it has ended", err)
		case "42501":
			return fmt.Errorf("%w; connect as the owner of schema fencepost", err)
		}
	}
	return err
}

// dropSchema never cascades, so PostgreSQL refuses if anything else would go.
func dropSchema(ctx context.Context, tx pgx.Tx) error {
	var statements string
	err := tx.QueryRow(ctx, `
		SELECT concat_ws('; ',
			(SELECT 'DROP TABLE ' || string_agg(format('fencepost.%I', relname), ', ') FROM pg_class
			 WHERE relnamespace = n.oid AND relkind = 'r' AND relname ~ $1),
			(SELECT 'DROP FUNCTION ' || string_agg(oid::regprocedure::text, ', ') FROM pg_proc WHERE pronamespace = n.oid AND proname ~ $1),
			(SELECT 'DROP TYPE ' || string_agg(format('fencepost.%I', typname), ', ') FROM pg_type
			 WHERE typnamespace = n.oid AND typtype = 'e' AND typname ~ $1),
			'DROP SCHEMA fencepost')
		FROM pg_namespace n WHERE nspname = 'fencepost'`, ownNames()).Scan(&statements)
	if err == nil {
		_, err = tx.Exec(ctx, statements)
	}
	return err
}

func deleteRows(ctx context.Context, tx pgx.Tx, prefix string) error {
	rows, _ := tx.Query(ctx, `
		SELECT relname::text, attname::text FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid
		WHERE relnamespace = 'fencepost'::regnamespace AND relkind = 'r' AND relname ~ $1
		  AND (attname = 'prefix' OR (relname, attname) IN (('river_job', 'queue'), ('river_queue', 'name')))`, ownNames())
	places, err := pgx.CollectRows(rows, pgx.RowToStructByPos[struct{ Table, Column string }])
	if err != nil {
		return err
	}
	for _, place := range places {
		value := prefix
		if place.Column != "prefix" {
			value = registry.JobQueue(prefix)
		}
		if _, err := tx.Exec(ctx, "DELETE FROM "+pgx.Identifier{"fencepost", place.Table}.Sanitize()+" WHERE "+place.Column+" = $1", value); err != nil {
			return err
		}
	}
	return nil
}
