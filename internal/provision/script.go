package provision

import (
	"context"
	_ "embed"
	"fmt"
	"slices"
	"strings"
	"text/template"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/sqlname"
	"github.com/fencepost-cdc/fencepost/internal/xact"
	"github.com/fencepost-cdc/fencepost/sql"
)

//go:embed script.sql.tmpl
var scriptSource string

var scriptTemplate = template.Must(template.New("script").Funcs(template.FuncMap{"name": Name, "literal": literal}).Parse(scriptSource))

// script is what the template is filled with. Every list holds whole statements.
type script struct {
	Role, Database string
	// Tag is a dollar quote that occurs in none of the other fields.
	Tag                        string
	Replicates, BypassesRLS    bool
	Schema, SchemaHandOver     string
	Widen, Publish, HandOver   []string
	FunctionGrants, ReadGrants []string
}

// Script returns SQL for an administrator, after which role can run the worker and repair.
// An empty role is the current one. If the config does not fit the tables, the error is a catalog.Findings.
func Script(ctx context.Context, db xact.Querier, cfg *config.Config, engine *rules.Engine, role string) (string, error) {
	s := script{Replicates: cfg.Outbox.Mode != config.OutboxPoll, Schema: sql.Script()}
	err := db.QueryRow(ctx, `SELECT coalesce(nullif($1::text, ''), current_user::text), current_database()::text`, role).Scan(&s.Role, &s.Database)
	if err != nil {
		return "", err
	}
	survey, err := Take(ctx, db, cfg, engine)
	if err != nil {
		return "", err
	}
	if len(survey.Unmendable) > 0 {
		return "", survey.Unmendable
	}
	for _, p := range survey.Publications {
		if found := catalog.Intrusion(p.Publication, p.Got); len(found) > 0 {
			return "", found
		}
		s.Widen, s.Publish = append(s.Widen, p.Widen...), append(s.Publish, p.Statements(p.Got)...)
		if p.Got.OID == 0 || p.Got.Managed {
			s.HandOver = append(s.HandOver, p.HandOver(s.Role))
		}
	}
	if s.SchemaHandOver, err = SchemaHandOver(ctx, db, s.Role); err != nil {
		return "", err
	}
	if s.FunctionGrants, err = FunctionGrants(ctx, db, cfg, s.Role); err != nil {
		return "", err
	}
	if err := s.grantReads(ctx, db, cfg, survey.Plan); err != nil {
		return "", err
	}
	all := fmt.Sprint(s)
	for s.Tag = "$fencepost$"; strings.Contains(all, s.Tag); {
		s.Tag = "$_" + s.Tag[1:]
	}
	var text strings.Builder
	err = scriptTemplate.Execute(&text, s)
	return text.String(), err
}

// grantReads covers the key and version columns, which are all that the patrol and the sweeper read.
func (s *script) grantReads(ctx context.Context, db xact.Querier, cfg *config.Config, plan *catalog.Plan) error {
	var tables []string
	for _, c := range cfg.Domains {
		d := plan.Domains[c.Name]
		if !d.Versioned() {
			continue
		}
		var columns []string
		for _, column := range append(slices.Clone(c.Key), c.Version) {
			columns = include(columns, Name(column))
		}
		table := sqlname.Table{Schema: d.Schema, Name: d.Table}.Quoted()
		tables = append(tables, table)
		schemas := []string{d.Schema}
		for _, column := range d.Key {
			if column.TypeSchema != "pg_catalog" {
				schemas = append(schemas, column.TypeSchema) // Keys are cast to their type by name.
			}
		}
		for _, schema := range schemas {
			s.ReadGrants = include(s.ReadGrants, "GRANT USAGE ON SCHEMA "+Name(schema)+" TO "+Name(s.Role)+";")
		}
		s.ReadGrants = include(s.ReadGrants, "GRANT SELECT ("+strings.Join(columns, ", ")+") ON "+table+" TO "+Name(s.Role)+";")
	}
	return db.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE relrowsecurity
		               AND format('"%s"."%s"', replace(nspname, '"', '""'), replace(relname, '"', '""')) = ANY ($1))`, tables).Scan(&s.BypassesRLS)
}

// literal quotes text so that it reads the same whatever standard_conforming_strings is.
func literal(text string) string {
	quoted := "'" + strings.NewReplacer("'", "''", `\`, `\\`).Replace(text) + "'"
	if strings.Contains(text, `\`) {
		return "E" + quoted
	}
	return quoted
}
