// Package decoder turns PostgreSQL's write-ahead log into committed changes, and keeps the slots
// and publications that this takes. It knows nothing of Redis.
package decoder

import (
	"slices"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// Kind says what a Message is.
type Kind uint8

// Every kind but Progress belongs to a committed transaction, and arrives in commit order.
const (
	Insert Kind = iota + 1
	Update
	Delete
	Truncate
	// Logical is a transactional pg_logical_emit_message.
	Logical
	// Commit ends a transaction.
	Commit
	// Progress says that there is no other commit before At.
	Progress
)

// Message is valid until the next call of Stream.Next. Copy what must last, except a *Table.
type Message struct {
	Kind Kind
	// At is a change's position. For Commit and Progress it is the position that follows.
	At xact.Position
	// CommitLSN, XID and CommitTime describe the transaction.
	CommitLSN  xact.LSN
	XID        uint32
	CommitTime time.Time

	Table *Table
	// Old is empty for an insert, and for an update that left the replica identity as it was.
	// Columns outside the replica identity are Absent from it.
	Old, New Row
	// Truncated lists the tables of a Truncate.
	Truncated []*Table

	Prefix  string
	Content []byte
}

// Table is a relation as it was when a change was made. DDL yields a new Table.
type Table struct {
	OID          uint32
	Schema, Name string
	// Columns leaves out generated columns before PostgreSQL 18.
	Columns  []string
	identity []bool
}

// Index finds a column, or returns -1.
func (t *Table) Index(column string) int { return slices.Index(t.Columns, column) }

// State keeps apart the ways in which a column can lack text.
type State uint8

const (
	// Absent means that the WAL does not say.
	Absent State = iota
	// Null is SQL's NULL.
	Null
	// Unchanged is a large value that an update left alone, and the WAL does not repeat.
	Unchanged
	// Present means that Text holds the value as PostgreSQL prints it.
	Present
)

// Value is one column of a row.
type Value struct {
	State State
	Text  []byte
}

// Row is parallel to Table.Columns.
type Row []Value

func (r Row) at(i int) Value {
	if i < 0 || i >= len(r) {
		return Value{}
	}
	return r[i]
}

// After returns column i of the new row, taking an Unchanged value from the old row if it is there.
func (m *Message) After(i int) Value {
	value := m.New.at(i)
	if old := m.Old.at(i); value.State == Unchanged && old.State == Present {
		return old
	}
	return value
}

// Before returns column i of the old row, as far as the change reveals it.
func (m *Message) Before(i int) Value {
	if m.Kind == Update && len(m.Old) == 0 && i >= 0 && m.Table.identity[i] {
		return m.New.at(i)
	}
	return m.Old.at(i)
}
