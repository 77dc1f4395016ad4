package catalog

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/sqlname"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

//go:embed tables.sql
var tablesSQL string

// Table is a table as the catalog describes it.
type Table struct {
	OID    uint32 `json:"oid"`
	Schema string `json:"schema"`
	Name   string `json:"name"`
	Kind   string `json:"kind"`
	// Root is set if the table is a partition.
	Root      string `json:"root"`
	Inherited bool   `json:"inherited"`
	// Usable and Policed are about the current role: USAGE on the schema, and row-level security.
	Usable  bool       `json:"usable"`
	Policed bool       `json:"policed"`
	Columns []Column   `json:"columns"`
	Unique  [][]string `json:"unique"`
	// Parts is the table itself, then its leaf partitions.
	Parts []Part `json:"parts"`
}

// Column is a column of a Table.
type Column struct {
	keys.Column
	Number  int  `json:"number"`
	NotNull bool `json:"not_null"`
	// Generated is s for stored, v for virtual, or empty.
	Generated string `json:"generated"`
	Readable  bool   `json:"readable"`
}

// Part is a table or one of its partitions, each of which has a replica identity of its own.
type Part struct {
	OID      uint32   `json:"oid"`
	Schema   string   `json:"schema"`
	Name     string   `json:"name"`
	Kind     string   `json:"kind"`
	Logged   bool     `json:"logged"`
	Storage  string   `json:"storage"`
	Full     bool     `json:"full"`
	Identity []string `json:"identity"`
}

// ReadTables describes tables. The result has nil for each that does not exist.
func ReadTables(ctx context.Context, db xact.Querier, names []sqlname.Table) ([]*Table, error) {
	schemas, tables := make([]string, len(names)), make([]string, len(names))
	for i, name := range names {
		schemas[i], tables[i] = name.Schema, name.Name
	}
	var found []*Table
	batch := &pgx.Batch{}
	// The leader asks every few seconds. Planning takes longer than the answer, and from about forty
	// tables on PostgreSQL would also compile the query each time.
	batch.Queue(`SELECT set_config('jit', 'off', true), set_config('plan_cache_mode', 'force_generic_plan', true)`)
	batch.Queue(tablesSQL, schemas, tables).Query(func(rows pgx.Rows) (err error) {
		found, err = pgx.CollectRows(rows, pgx.RowTo[*Table])
		return err
	})
	if err := db.SendBatch(ctx, batch).Close(); err != nil {
		return nil, fmt.Errorf("read the catalog: %w", err)
	}
	return found, nil
}

// Quoted is the table's qualified name, safe to put in SQL.
func (t *Table) Quoted() string { return pgx.Identifier{t.Schema, t.Name}.Sanitize() }

// BreaksIfPublished reports whether PostgreSQL refuses updates to t, or to a partition, while t is published.
func (t *Table) BreaksIfPublished() bool {
	virtual := slices.ContainsFunc(t.Columns, func(c Column) bool { return c.Generated == "v" })
	return slices.ContainsFunc(t.Parts, func(part Part) bool {
		return part.Kind == "r" && ((part.Full && virtual) || (!part.Full && len(part.Identity) == 0))
	})
}

func (t *Table) column(name string) *Column {
	if i := slices.IndexFunc(t.Columns, func(c Column) bool { return c.Name == name }); i >= 0 {
		return &t.Columns[i]
	}
	return nil
}

func (t *Table) columnNames() string {
	names := make([]string, len(t.Columns))
	for i, column := range t.Columns {
		names[i] = column.Name
	}
	return strings.Join(names, ", ")
}

// uniqueWithin reports whether a unique index makes columns name at most one row.
func (t *Table) uniqueWithin(columns []string) bool {
	return slices.ContainsFunc(t.Unique, func(index []string) bool { return subset(index, columns) })
}

// widen returns the SQL that gives every part for which lacks is true the whole row as its replica identity.
func (t *Table) widen(lacks func(Part) bool) string {
	root := lacks(t.Parts[0])
	var statements []string
	for _, part := range t.Parts {
		if !part.Full && (root || lacks(part)) {
			statements = append(statements, "ALTER TABLE "+pgx.Identifier{part.Schema, part.Name}.Sanitize()+" REPLICA IDENTITY FULL;")
		}
	}
	return strings.Join(statements, " ")
}

// lacking returns the fix for columns that deletes and old rows do not carry, or nothing if they do.
func (t *Table) lacking(columns ...string) string {
	return t.widen(func(part Part) bool { return !part.Full && !subset(columns, part.Identity) })
}

// Storage changes when t or a partition is rewritten, truncated, attached or detached.
func (t *Table) Storage() string { return (&Table{Parts: t.Parts}).signature() }

// signature changes with whatever alters rows without a trace in the stream: a rewrite, a new or
// dropped column, a partition attached, detached or truncated.
func (t *Table) signature() string {
	var text []byte
	for _, c := range t.Columns {
		text = fmt.Appendf(text, "%q %d %q %d;", c.Name, c.Number, c.Type, c.Typmod)
	}
	for _, part := range t.Parts {
		text = append(append(text, part.Storage...), ';')
	}
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:8])
}

func subset(some, all []string) bool {
	return !slices.ContainsFunc(some, func(name string) bool { return !slices.Contains(all, name) })
}
