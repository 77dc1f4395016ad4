// Package provision works out what a deployment needs from whoever administers the database, and
// writes it as SQL. It reads only catalogs, so it works for a role that has no rights yet.
package provision

import (
	"context"
	"slices"
	"strings"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/sqlname"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// Survey is a plan, with the publications as they should be once replica identities are widened.
type Survey struct {
	Plan         *catalog.Plan
	Publications []Publication
	// Unmendable are the errors that a wider replica identity does not cure.
	Unmendable catalog.Findings
}

// Publication is one that a deployment needs.
type Publication struct {
	decoder.Publication
	Got decoder.Published
	// Widen must run before its tables are published, or their updates would fail.
	Widen []string
}

// Take surveys the database.
func Take(ctx context.Context, db xact.Querier, cfg *config.Config, engine *rules.Engine) (*Survey, error) {
	plan, err := catalog.Inspect(ctx, db, cfg, engine)
	if err != nil {
		return nil, err
	}
	s := &Survey{Plan: plan}
	for _, p := range plan.Publications {
		p.Tables = slices.Clone(p.Tables)
		s.Publications = append(s.Publications, Publication{Publication: p})
	}
	for _, f := range plan.Findings.Errors() {
		table, err := widened(ctx, db, cfg, f)
		if err != nil {
			return nil, err
		}
		if table == nil {
			s.Unmendable = append(s.Unmendable, f)
			continue
		}
		changes := &s.Publications[0]
		changes.Tables, changes.Widen = include(changes.Tables, table.Quoted()), include(changes.Widen, f.Fix)
	}
	for i := range s.Publications {
		if s.Publications[i].Got, err = s.Publications[i].Read(ctx, db); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// widened returns the table that f's fix makes safe to publish, or nil if f is of another kind.
func widened(ctx context.Context, db xact.Querier, cfg *config.Config, f catalog.Finding) (*catalog.Table, error) {
	if !strings.HasPrefix(f.Fix, "ALTER TABLE ") || !strings.HasSuffix(f.Fix, " REPLICA IDENTITY FULL;") {
		return nil, nil
	}
	written := map[string]string{}
	for _, d := range cfg.Domains {
		written[catalog.DomainSubject(d.Name)] = d.Table
	}
	for _, rule := range cfg.Rules {
		written["rule "+rule.Name] = rule.Table
	}
	name, err := sqlname.ParseTable(written[f.Subject])
	if err != nil {
		return nil, err
	}
	tables, err := catalog.ReadTables(ctx, db, []sqlname.Table{name})
	// A virtual column cannot be part of a published identity.
	if err != nil || tables[0] == nil || slices.ContainsFunc(tables[0].Columns, func(c catalog.Column) bool { return c.Generated == "v" }) {
		return nil, err
	}
	return tables[0], nil
}

// Missing lists the tables that are still to be added.
func (p Publication) Missing() []string {
	return slices.DeleteFunc(slices.Clone(p.Tables), func(table string) bool { return p.Got.Tables[table] != "" })
}

// HandOver makes role the owner. That lets the worker take out a table that has lost its replica
// identity, and lets teardown drop the publication.
func (p Publication) HandOver(role string) string {
	return "ALTER PUBLICATION " + Name(p.Name) + " OWNER TO " + Name(role) + ";"
}

func include(list []string, item string) []string {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}
