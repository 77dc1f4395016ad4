package catalog

import (
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/sqlname"
)

// inspector builds a Plan. Its methods are pure: all I/O is done before they run.
type inspector struct {
	plan *Plan
	wal  bool
	role string
	// subject is what findings are about for now, and first the index of the first of them.
	subject string
	first   int
}

// DomainSubject is the Subject of the findings about a domain.
func DomainSubject(name string) string { return domainPrefix + name }

func (in *inspector) begin(subject string) { in.subject, in.first = subject, len(in.plan.Findings) }

func (in *inspector) problems() Findings { return in.plan.Findings[in.first:].Errors() }

func (in *inspector) fail(problem, fix string) {
	in.plan.Findings = append(in.plan.Findings, Finding{Subject: in.subject, Problem: problem, Fix: fix})
}

func (in *inspector) warn(problem, fix string) {
	in.plan.Findings = append(in.plan.Findings, Finding{Subject: in.subject, Problem: problem, Fix: fix, Warning: true})
}

// table reports whether t is a table whose every change can reach the WAL under its name.
func (in *inspector) table(written string, t *Table) bool {
	switch {
	case t == nil:
		in.fail("table "+written+" does not exist",
			`check the name and the database; add the schema if it is not on the search path, and double quotes if it has capitals: '"MyTable"'`)
	case t.Kind != "r" && t.Kind != "p":
		in.fail(t.Quoted()+" is a view or a foreign table, whose changes are not in the WAL", "name the tables behind it")
	case !in.wal:
		return true
	case t.Root != "":
		in.fail(t.Quoted()+" is a partition", "name the partitioned table, "+t.Root)
	case t.Inherited:
		in.fail(t.Quoted()+" has inheritance children, whose changes would be missed", "name each child, or use declarative partitioning")
	default:
		for _, part := range t.Parts {
			if name := (pgx.Identifier{part.Schema, part.Name}).Sanitize(); part.Kind == "f" {
				in.fail("partition "+name+" is a foreign table, whose changes are not in the WAL", "ALTER TABLE "+t.Quoted()+" DETACH PARTITION "+name+";")
			} else if !part.Logged {
				in.fail(name+" is unlogged, so its changes are not in the WAL", "ALTER TABLE "+name+" SET LOGGED;")
			}
		}
	}
	return len(in.problems()) == 0
}

// publishable reports whether t's updates and deletes can be published without making them fail.
func (in *inspector) publishable(t *Table) bool {
	root := t.Parts[0]
	if fix := t.widen(func(part Part) bool { return !part.Full && len(part.Identity) == 0 }); fix != "" {
		in.fail(t.Quoted()+" has no replica identity (a primary key will do), and publishing it would make its updates fail", fix)
		return false
	}
	// The stream describes a partition's old rows by its root's identity, whatever they really hold.
	if fix := t.widen(func(part Part) bool { return !part.Full && (root.Full || !subset(root.Identity, part.Identity)) }); fix != "" {
		in.fail("partitions of "+t.Quoted()+" have a narrower replica identity than it has; they do not inherit it", fix)
		return false
	}
	for _, column := range t.Columns {
		if column.Generated == "v" && slices.ContainsFunc(t.Parts, func(part Part) bool { return part.Full }) {
			in.fail(t.Quoted()+" has replica identity FULL and the virtual column "+column.Name+", and publishing it would make its updates fail",
				"make the column STORED, or use REPLICA IDENTITY USING INDEX on a unique index that has the key columns")
			return false
		}
	}
	return true
}

// column returns a column whose values are in the WAL.
func (in *inspector) column(t *Table, role, name string) *Column {
	column := t.column(name)
	if column == nil {
		in.fail(fmt.Sprintf("%s %q is not in %s", role, name, t.Quoted()), "use one of: "+t.columnNames())
	} else if column.Generated != "" && in.wal {
		in.fail(fmt.Sprintf("%s %q is generated, so the WAL does not carry it", role, name), "use the columns that it is computed from")
		return nil
	}
	return column
}

func (in *inspector) inIdentity(t *Table, role, name string) {
	if fix := t.lacking(name); fix != "" {
		in.fail(fmt.Sprintf("%s %q is not in the replica identity of %s, so deletes do not carry it", role, name, t.Quoted()), fix)
	}
}

func (in *inspector) domain(c config.Domain, t *Table) {
	in.begin(DomainSubject(c.Name))
	d := &registry.Domain{Name: c.Name, Version: c.Version, Sparse: c.Sparse, Key: make([]keys.Column, len(c.Key))}
	for i, name := range c.Key {
		d.Key[i] = keys.Column{Name: name, TypeSchema: "pg_catalog", Type: "text", Typmod: -1}
	}
	if c.Table != "" {
		written, _ := sqlname.ParseTable(c.Table)
		d.Schema, d.Table = written.Schema, written.Name
		if in.table(c.Table, t) {
			d.Schema, d.Signature = t.Schema, t.signature()
			in.key(d, t, in.wal && in.publishable(t))
			in.version(d, t)
			in.access(d, t)
		}
	}
	if problems := in.problems(); len(problems) > 0 {
		d.Problem = problems[0].Problem + "; fix: " + problems[0].Fix
	} else if t != nil {
		b := in.plan.bind(t)
		b.Domains = append(b.Domains, d)
	}
	d.Seal()
	in.plan.Domains[d.Name] = d
}

func (in *inspector) key(d *registry.Domain, t *Table, published bool) {
	for i, name := range d.KeyNames() {
		column := in.column(t, "key column", name)
		if column == nil {
			continue
		}
		d.Key[i] = column.Column
		if published {
			in.inIdentity(t, "key column", name)
		}
		if !column.NotNull {
			in.warn(fmt.Sprintf("key column %q can be NULL, and each change to such a row resets the whole domain", name), setNotNull(t, name))
		}
		if column.Loose {
			in.warn(fmt.Sprintf("equal values of key column %q (%s) can print differently, so the Go client will not cache this domain", name, column.Type),
				"key the domain by a column of another type")
		}
	}
}

func (in *inspector) version(d *registry.Domain, t *Table) {
	if !d.Versioned() {
		return
	}
	column := in.column(t, "version column", d.Version)
	if column == nil {
		return
	}
	if column.TypeSchema != "pg_catalog" || !slices.Contains([]string{"int2", "int4", "int8"}, column.Type) {
		in.fail(fmt.Sprintf("version column %q is of type %s, not smallint, integer or bigint", d.Version, column.Type),
			"name an integer column, or leave version out: every change then starts a new generation")
	} else if !column.NotNull {
		in.warn(fmt.Sprintf("version column %q can be NULL", d.Version), setNotNull(t, d.Version))
	}
	names := d.KeyNames()
	if !slices.ContainsFunc(names, func(name string) bool { return t.column(name) == nil }) && !t.uniqueWithin(names) {
		in.fail("the key ("+strings.Join(names, ", ")+") is not unique, and a version belongs to one row; leave version out, or add an index",
			"CREATE UNIQUE INDEX ON "+t.Quoted()+" ("+quotedList(names)+");")
	}
}

// access is about the sweeper and the patrol. The stream needs neither right.
func (in *inspector) access(d *registry.Domain, t *Table) {
	if !d.Versioned() {
		return
	}
	role := pgx.Identifier{in.role}.Sanitize()
	if !t.Usable {
		in.warn("role "+in.role+" cannot use schema "+t.Schema+", so the patrol cannot check the domain",
			"GRANT USAGE ON SCHEMA "+pgx.Identifier{t.Schema}.Sanitize()+" TO "+role+";")
	}
	needed := append(d.KeyNames(), d.Version)
	if slices.ContainsFunc(t.Columns, func(c Column) bool { return !c.Readable && slices.Contains(needed, c.Name) }) {
		in.warn("role "+in.role+" cannot read "+t.Quoted()+", so the patrol cannot check the domain",
			"GRANT SELECT ("+quotedList(needed)+") ON "+t.Quoted()+" TO "+role+";")
	}
	if t.Policed {
		in.warn("row-level security on "+t.Quoted()+" applies to role "+in.role+", so the patrol cannot check the domain",
			"ALTER ROLE "+role+" BYPASSRLS;")
	}
}

func (in *inspector) rule(index int, rule config.Rule, columns []string, t *Table) {
	in.begin(rulePrefix + rule.Name)
	in.plan.ruleTables[in.subject], _ = sqlname.ParseTable(rule.Table)
	if !in.table(rule.Table, t) || !in.publishable(t) {
		return
	}
	// A rule that has lost a column still runs: what it cannot see becomes a wildcard.
	b := in.plan.bind(t)
	b.Rules = append(b.Rules, index)
	needsOld := len(rule.Ops) == 0 || slices.Contains(rule.Ops, "update") || slices.Contains(rule.Ops, "delete")
	for _, name := range columns {
		if in.column(t, "column", name) != nil && needsOld {
			in.inIdentity(t, "column", name)
		}
	}
	for _, template := range slices.Concat(rule.Delete, rule.DeleteMatching) {
		for _, column := range t.Columns {
			if strings.Contains(template, "{"+column.Name+"}") && !strings.Contains(template, "<") {
				in.warn(fmt.Sprintf("braces are literal, so %q is the same for every row", template), "write <"+column.Name+"> for the column's value")
			}
		}
	}
	if has := func(op string) bool { return slices.Contains(rule.Ops, op) }; t.Kind == "p" && has("update") && (!has("insert") || !has("delete")) {
		in.warn("an update that moves a row to another partition arrives as a delete and an insert", "add insert and delete to ops, unless the partition key never changes")
	}
	for _, name := range rule.WhenChanged {
		in.column(t, "when_changed column", name)
	}
	if fix := t.lacking(rule.WhenChanged...); fix != "" && len(in.problems()) == 0 {
		in.warn("the replica identity of "+t.Quoted()+" does not show whether the when_changed columns changed, so every update invalidates", fix)
	}
}

func (in *inspector) outbox(c *config.OutboxTable, t *Table) {
	in.begin(outboxPrefix + c.Table)
	if !in.table(c.Table, t) {
		return
	}
	in.plan.bind(t).Outbox = c
	for _, name := range []string{c.ID, c.Topic, c.Key, c.Type, c.Payload} {
		in.column(t, "column", name)
	}
}

func setNotNull(t *Table, column string) string {
	return "ALTER TABLE " + t.Quoted() + " ALTER COLUMN " + pgx.Identifier{column}.Sanitize() + " SET NOT NULL;"
}

func quotedList(names []string) string {
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = pgx.Identifier{name}.Sanitize()
	}
	return strings.Join(quoted, ", ")
}
