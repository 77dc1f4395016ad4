package client

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// transaction is what a Writer needs of either kind of transaction.
type transaction struct {
	ask      registry.AskText
	commit   func(context.Context) error
	rollback func(context.Context) error
}

// Begin returns the writer of a pgx transaction.
func (c *Core) Begin(tx pgx.Tx) *Writer {
	w := c.newWriter(transaction{ask: registry.Ask(tx), commit: tx.Commit, rollback: tx.Rollback})
	// pgx offers no other way to tell. Its Commit would only release a savepoint.
	if strings.Contains(fmt.Sprintf("%T", tx), "NestedTx") {
		w.failed = fmt.Errorf("%w: the transaction is a savepoint; pass the outermost transaction to Begin", store.ErrInvalid)
	}
	return w
}

// BeginSQL returns the writer of a database/sql transaction.
func (c *Core) BeginSQL(tx *sql.Tx) *Writer {
	return c.newWriter(transaction{
		ask:      registry.AskSQL(tx),
		commit:   func(context.Context) error { return tx.Commit() },
		rollback: func(context.Context) error { return tx.Rollback() },
	})
}

func sqlState(err error) string {
	if coded, ok := errors.AsType[interface {
		error
		SQLState() string
	}](err); ok {
		return coded.SQLState()
	}
	return ""
}

// refused reports whether an error of COMMIT proves that the transaction rolled back.
// Connection errors, shutdowns and whatever a pooler may invent prove nothing.
func refused(err error) bool {
	state := sqlState(err)
	return errors.Is(err, pgx.ErrTxCommitRollback) ||
		(len(state) == 5 && state != "40003" && slices.Contains([]string{"22", "23", "25", "27", "40", "42", "P0"}, state[:2]))
}

// maxPerQuery keeps the number of distinct statements, and of their parameters, small.
const maxPerQuery = 32

// noVersion stands for a row whose version is NULL. A missing row is the empty string.
const noVersion = "null"

// versions reads the version of each source's row in the writer's transaction, in order.
// With lock it locks the rows, and then enlists the transaction: the last text is what fencepost.enlist() returned.
func (t transaction) versions(ctx context.Context, sources []Source, lock bool) ([]string, error) {
	var texts []string
	for first := 0; first < len(sources); first += maxPerQuery {
		var terms []string
		var args []any
		for _, s := range sources[first:min(first+maxPerQuery, len(sources))] {
			terms = append(terms, versionTerm(s, &args, lock))
		}
		if lock && first+maxPerQuery >= len(sources) {
			terms = append(terms, "fencepost.enlist()")
		}
		row, err := t.ask(ctx, "SELECT array_to_string(ARRAY["+strings.Join(terms, ", ")+"], '|', '')", args...)
		if err != nil {
			return nil, err
		}
		texts = append(texts, strings.Split(row, "|")...)
	}
	return texts, nil
}

func versionTerm(s Source, args *[]any, lock bool) string {
	d := s.Domain
	if !d.Versioned() {
		return "''"
	}
	parts, _ := keys.Split(s.Ref.Key) // it came from keys.Join
	match := d.Match(func(i int) string {
		*args = append(*args, parts[i])
		return fmt.Sprintf("$%d::text", len(*args))
	})
	if lock {
		// The weakest lock that excludes other writers: foreign keys can still be checked against the row.
		match += " FOR NO KEY UPDATE"
	}
	return "(SELECT coalesce(" + d.VersionColumn() + "::text, '" + noVersion + "') FROM " + d.QuotedTable() + " t WHERE " + match + ")"
}
