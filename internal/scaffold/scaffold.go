// Package scaffold writes a first configuration from a database's tables.
package scaffold

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/sqlname"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

var (
	versionNames = []string{"version", "lock_version", "row_version", "lockversion", "rowversion"}
	// bookkeeping are the tables of migration tools.
	bookkeeping = []string{
		"schema_migrations", "ar_internal_metadata", "flyway_schema_history", "databasechangelog", "databasechangeloglock", "alembic_version",
		"django_migrations", "goose_db_version", "knex_migrations", "knex_migrations_lock", "_prisma_migrations", "__efmigrationshistory",
	}
	notInDomain = regexp.MustCompile(`[^A-Za-z0-9_.-]+`)
	bareName    = regexp.MustCompile(`^[a-z_][a-z0-9_]*$`)
)

// Draft is what a database's tables suggest.
type Draft struct {
	Domains []Domain
	LeftOut []Omission
}

// Domain is a table's domain, with what its user should know.
type Domain struct {
	config.Domain
	Notes []string
}

// Omission is a table that has no domain, and why.
type Omission struct{ Table, Reason string }

type candidate struct {
	Schema, Name string
	// Key is the replica identity's index, or else the primary key, in the index's order.
	Key       []string
	Extension string
}

// Read drafts a domain for each table that can have one as it stands. It reads only catalogs.
func Read(ctx context.Context, db xact.Querier) (*Draft, error) {
	rows, _ := db.Query(ctx, `
		SELECT n.nspname::text, c.relname::text,
		       (SELECT ARRAY(SELECT a.attname::text FROM unnest((i.indkey::int2[])[0:i.indnkeyatts - 1]) WITH ORDINALITY k(number, place)
		                     JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = k.number ORDER BY k.place)
		        FROM pg_index i WHERE i.indrelid = c.oid AND (i.indisprimary OR i.indisreplident) ORDER BY i.indisreplident DESC LIMIT 1),
		       coalesce((SELECT e.extname::text FROM pg_depend d JOIN pg_extension e ON e.oid = d.refobjid
		                 WHERE d.classid = 'pg_class'::regclass AND d.objid = c.oid AND d.deptype = 'e'), '')
		FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
		WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT c.relispartition
		  AND n.nspname !~ '^pg_' AND n.nspname NOT IN ('information_schema', 'fencepost')
		ORDER BY n.nspname <> 'public', n.nspname, c.relname`)
	candidates, err := pgx.CollectRows(rows, pgx.RowToStructByPos[candidate])
	if err != nil {
		return nil, fmt.Errorf("list the tables: %w", err)
	}
	names := make([]sqlname.Table, len(candidates))
	for i, c := range candidates {
		names[i] = sqlname.Table{Schema: c.Schema, Name: c.Name}
	}
	tables, err := catalog.ReadTables(ctx, db, names)
	if err != nil {
		return nil, err
	}
	draft, cfg, taken := &Draft{}, config.Default(), map[string]bool{}
	for i, c := range candidates {
		if reason := c.unfit(tables[i]); reason != "" {
			draft.LeftOut = append(draft.LeftOut, Omission{c.written(), reason})
		} else {
			cfg.Domains = append(cfg.Domains, config.Domain{Name: c.domainName(taken), Table: c.written(), Key: c.Key, Version: c.version(tables[i])})
		}
	}
	return draft, draft.admit(ctx, db, &cfg)
}

// admit keeps the domains that the worker would accept.
func (d *Draft) admit(ctx context.Context, db xact.Querier, cfg *config.Config) error {
	engine, err := rules.New(cfg)
	if err != nil {
		return err
	}
	plan, err := catalog.Inspect(ctx, db, cfg, engine)
	if err != nil {
		return err
	}
	warnings := map[string][]string{}
	for _, f := range plan.Findings {
		// What the role may read is for check to say: it changes with the first grant.
		if !strings.HasSuffix(f.Problem, "the patrol cannot check the domain") {
			warnings[f.Subject] = append(warnings[f.Subject], f.Problem)
		}
	}
	for _, domain := range cfg.Domains {
		if problem := plan.Domains[domain.Name].Problem; problem != "" {
			d.LeftOut = append(d.LeftOut, Omission{domain.Table, problem})
		} else {
			d.Domains = append(d.Domains, Domain{domain, warnings[catalog.DomainSubject(domain.Name)]})
		}
	}
	return nil
}

func (c candidate) unfit(t *catalog.Table) string {
	switch {
	case t == nil:
		return "it was dropped just now"
	case c.Extension != "":
		return "it belongs to the extension " + c.Extension
	case t.Kind != "r" && t.Kind != "p":
		return "it is a view or a foreign table, whose changes are not in the WAL"
	case slices.Contains(bookkeeping, strings.ToLower(c.Name)):
		return "it looks like a migration tool's own"
	case strings.ContainsFunc(strings.Join(c.Key, ""), unicode.IsControl):
		return "the name of a key column has a control character, which a config cannot hold; rename the column"
	case len(c.Key) == 0:
		return "it has no primary key; add one, or choose key columns and run: ALTER TABLE " + t.Quoted() + " REPLICA IDENTITY FULL;"
	}
	return ""
}

// version passes over a column in the key, which numbers rows and not the changes to one.
func (c candidate) version(t *catalog.Table) string {
	for _, name := range versionNames {
		for _, column := range t.Columns {
			if strings.EqualFold(column.Name, name) && column.Generated == "" && !slices.Contains(c.Key, column.Name) &&
				column.TypeSchema == "pg_catalog" && slices.Contains([]string{"int2", "int4", "int8"}, column.Type) {
				return column.Name
			}
		}
	}
	return ""
}

// written is the table's name with SQL's quotes only where it needs them.
func (c candidate) written() string {
	parts := []string{c.Schema, c.Name}
	for i, part := range parts {
		if !bareName.MatchString(part) {
			parts[i] = pgx.Identifier{part}.Sanitize()
		}
	}
	return strings.Join(parts, ".")
}

func (c candidate) domainName(taken map[string]bool) string {
	base := c.Name
	if c.Schema != "public" {
		base = c.Schema + "." + c.Name
	}
	base = cmp.Or(strings.Trim(notInDomain.ReplaceAllString(base, "_"), "_"), "table")
	base = base[:min(len(base), 56)] // leaves room for a number
	name := base
	for n := 2; taken[name]; n++ {
		name = fmt.Sprintf("%s_%d", base, n)
	}
	taken[name] = true
	return name
}
