// Package catalog holds a configuration against the database's catalog. It changes nothing: the
// result says which tables to publish, what their rows map to, and what is wrong.
package catalog

import (
	"context"
	"fmt"
	"slices"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/sqlname"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// OutboxTable is Fencepost's own outbox, quoted.
const OutboxTable = `"fencepost"."outbox"`

// Plan is a configuration, resolved.
type Plan struct {
	// Domains has every configured domain. One that cannot work has a Problem.
	Domains  map[string]*registry.Domain
	Bindings []*Binding
	// Publications are the one for changes and the insert-only one for outboxes. Polling needs none.
	Publications []decoder.Publication
	Findings     Findings
	// ruleTables holds each rule's table as it is written, by the rule's subject.
	ruleTables map[string]sqlname.Table
}

// Binding is what one table's changes feed.
type Binding struct {
	Table   *Table
	Domains []*registry.Domain
	// Rules are indexes into the config's rules.
	Rules  []int
	Outbox *config.OutboxTable
}

// Inspect resolves cfg. Whatever does not fit is a finding, not an error.
func Inspect(ctx context.Context, db xact.Querier, cfg *config.Config, engine *rules.Engine) (*Plan, error) {
	in := &inspector{plan: &Plan{Domains: map[string]*registry.Domain{}, ruleTables: map[string]sqlname.Table{}}, wal: cfg.Outbox.Mode != config.OutboxPoll}
	if err := db.QueryRow(ctx, `SELECT current_user::text`).Scan(&in.role); err != nil {
		return nil, fmt.Errorf("read the catalog: %w", err)
	}
	tables, err := readConfigured(ctx, db, cfg)
	if err != nil {
		return nil, err
	}
	for _, d := range cfg.Domains {
		in.domain(d, tables[d.Table])
	}
	for i, rule := range cfg.Rules {
		if rule.Table != "" {
			in.rule(i, rule, engine.Columns(i), tables[rule.Table])
		}
	}
	for i := range cfg.Outbox.Tables {
		in.outbox(&cfg.Outbox.Tables[i], tables[cfg.Outbox.Tables[i].Table])
	}
	if in.wal {
		changes := decoder.Publication{Name: cfg.Postgres.Publication}
		outboxes := decoder.Publication{Name: cfg.Postgres.OutboxPublication(), InsertOnly: true, Tables: []string{OutboxTable}}
		for _, b := range in.plan.Bindings {
			if len(b.Domains)+len(b.Rules) > 0 {
				changes.Tables = append(changes.Tables, b.Table.Quoted())
			}
			if b.Outbox != nil {
				outboxes.Tables = append(outboxes.Tables, b.Table.Quoted())
			}
		}
		in.plan.Publications = []decoder.Publication{changes, outboxes}
	}
	return in.plan, nil
}

// readConfigured maps each table name in cfg, as written, to its table or nil.
func readConfigured(ctx context.Context, db xact.Querier, cfg *config.Config) (map[string]*Table, error) {
	var written []string
	for _, d := range cfg.Domains {
		written = append(written, d.Table)
	}
	for _, rule := range cfg.Rules {
		written = append(written, rule.Table)
	}
	for _, outbox := range cfg.Outbox.Tables {
		written = append(written, outbox.Table)
	}
	slices.Sort(written)
	written = slices.DeleteFunc(slices.Compact(written), func(name string) bool { return name == "" })
	names := make([]sqlname.Table, len(written))
	for i, name := range written {
		var err error
		if names[i], err = sqlname.ParseTable(name); err != nil {
			return nil, err
		}
	}
	found, err := ReadTables(ctx, db, names)
	if err != nil {
		return nil, err
	}
	tables := make(map[string]*Table, len(found))
	for i, table := range found {
		tables[written[i]] = table
	}
	return tables, nil
}

func (p *Plan) bind(t *Table) *Binding {
	for _, b := range p.Bindings {
		if b.Table.OID == t.OID {
			return b
		}
	}
	b := &Binding{Table: t}
	p.Bindings = append(p.Bindings, b)
	return b
}

// HasOutbox reports whether one of outbox.tables, as it is written, was found.
func (p *Plan) HasOutbox(written string) bool {
	return slices.ContainsFunc(p.Bindings, func(b *Binding) bool { return b.Outbox != nil && b.Outbox.Table == written })
}

// Blocking returns the findings that stop a worker from starting. A domain that known already has
// with the same table and columns was broken by a migration: it stays closed while the others run.
// Rules are not recorded, so a broken one passes only if its table has such a domain.
func (p *Plan) Blocking(known map[string]*registry.Domain) Findings {
	return slices.DeleteFunc(p.Findings.Errors(), func(f Finding) bool {
		table, ofRule := p.ruleTables[f.Subject]
		for name, d := range p.Domains {
			was := known[name]
			if was == nil || !was.SameConfig(d) {
				continue
			}
			if f.Subject == DomainSubject(name) ||
				(ofRule && d.Problem != "" && table.Name == was.Table && (table.Schema == "" || table.Schema == was.Schema)) {
				return true
			}
		}
		return false
	})
}
