package decoder

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// managed is the comment on the publications that Fencepost made. It takes tables out of no others.
const managed = "Managed by Fencepost"

// Publication is what a publication should be. It only ever names tables: publishing one that
// has no replica identity would make the application's updates fail.
type Publication struct {
	Name string
	// InsertOnly suits outbox tables, which then need no replica identity.
	InsertOnly bool
	// Tables are quoted and qualified, as pgx.Identifier writes them.
	Tables []string
}

// Published is what a publication is.
type Published struct {
	// OID is zero if it does not exist.
	OID     uint32
	Managed bool
	// Sound means that it publishes every operation needed, with partitions under their root's name.
	Sound bool
	// Tables maps each whole table that it covers to a token that changes if the table left and came back.
	Tables map[string]string
	// filtered are the tables with a row filter or a column list.
	filtered []string
	// generated is set from PostgreSQL 18 on, which refuses to update a table whose replica identity
	// has a generated column unless that is published.
	generated bool
}

// Read looks the publication up.
func (p Publication) Read(ctx context.Context, db xact.Querier) (Published, error) {
	got := Published{Tables: map[string]string{}}
	var revision string
	err := db.QueryRow(ctx, `SELECT current_setting('server_version_num')::int >= 180000`).Scan(&got.generated)
	if err != nil {
		return got, fmt.Errorf("read publication %s: %w", p.Name, err)
	}
	err = db.QueryRow(ctx, `
		WITH wanted AS (
			SELECT c.oid, c.relkind FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
			WHERE c.relkind IN ('r', 'p') AND format('"%s"."%s"', replace(nspname, '"', '""'), replace(relname, '"', '""')) = ANY ($4))
		SELECT oid, xmin::text, managed,
		       pubinsert AND ($3 OR (pubupdate AND pubdelete AND pubtruncate AND (coalesce(to_jsonb(p) ->> 'pubgencols', 's') = 's'
		               OR NOT (managed OR EXISTS (SELECT FROM wanted JOIN pg_attribute ON attrelid = wanted.oid WHERE attgenerated = 's')))))
		           AND (pubviaroot OR NOT EXISTS (SELECT FROM wanted WHERE relkind = 'p'))
		FROM pg_publication p, LATERAL (SELECT obj_description(p.oid, 'pg_publication') IS NOT DISTINCT FROM $2 AS managed) m
		WHERE pubname = $1`, p.Name, managed, p.InsertOnly, p.Tables).
		Scan(&got.OID, &revision, &got.Managed, &got.Sound)
	if errors.Is(err, pgx.ErrNoRows) {
		return got, nil
	}
	if err == nil {
		// The view leaves out partitioned tables on some versions; pg_publication_rel leaves out FOR ALL TABLES.
		rows, _ := db.Query(ctx, `
			SELECT n.nspname::text, c.relname::text, r.oid::text,
			       coalesce(to_jsonb(r) ->> 'prqual', to_jsonb(r) ->> 'prattrs') IS NOT NULL
			FROM pg_publication_rel r JOIN pg_class c ON c.oid = r.prrelid JOIN pg_namespace n ON n.oid = c.relnamespace
			WHERE r.prpubid = $1
			UNION ALL
			SELECT schemaname::text, tablename::text, '', false FROM pg_publication_tables WHERE pubname = $2 AND NOT $3`,
			got.OID, p.Name, got.Managed)
		var schema, name, token string
		var filtered bool
		_, err = pgx.ForEachRow(rows, []any{&schema, &name, &token, &filtered}, func() error {
			if table := (pgx.Identifier{schema, name}).Sanitize(); filtered {
				got.filtered = append(got.filtered, table)
			} else if got.Tables[table] == "" && !slices.Contains(got.filtered, table) {
				got.Tables[table] = fmt.Sprint(got.OID, "/", revision, "/", token)
			}
			return nil
		})
	}
	if err != nil {
		return got, fmt.Errorf("read publication %s: %w", p.Name, err)
	}
	return got, nil
}

// Covers reports whether every change to table is published.
func (got Published) Covers(table string) bool { return got.Sound && got.Tables[table] != "" }

// Intrudes reports whether Statements would change what someone else's publication sends of the tables that it has.
// That would surprise its subscribers, and make updates fail on any of those tables that has no replica identity.
func (p Publication) Intrudes(got Published) bool {
	wanted := func(table string) bool { return slices.Contains(p.Tables, table) }
	return got.OID != 0 && !got.Managed && (!got.Sound || slices.ContainsFunc(got.filtered, wanted))
}

// Statements returns the SQL that turns got into p, in order. Each stands alone, so that a table
// which cannot be added does not keep the others out.
func (p Publication) Statements(got Published) []string {
	name := pgx.Identifier{p.Name}.Sanitize()
	options := "(publish = 'insert, update, delete, truncate', publish_via_partition_root = true)"
	if p.InsertOnly {
		options = "(publish = 'insert', publish_via_partition_root = true)"
	} else if got.generated {
		options = strings.TrimSuffix(options, ")") + ", publish_generated_columns = stored)"
	}
	var statements []string
	alter := func(words ...string) {
		statements = append(statements, "ALTER PUBLICATION "+name+" "+strings.Join(words, " "))
	}
	if got.OID == 0 {
		statements = append(statements, fmt.Sprintf("CREATE PUBLICATION %[1]s WITH %[2]s; COMMENT ON PUBLICATION %[1]s IS '%[3]s'", name, options, managed))
	}
	for _, table := range append(slices.Sorted(maps.Keys(got.Tables)), got.filtered...) {
		if wanted := slices.Contains(p.Tables, table); (got.Managed && !wanted) || (wanted && got.Tables[table] == "") {
			alter("DROP TABLE ONLY", table)
		}
	}
	if got.OID != 0 && !got.Sound {
		alter("SET", options)
	}
	for _, table := range p.Tables {
		if got.Tables[table] == "" {
			alter("ADD TABLE ONLY", table)
		}
	}
	return statements
}
