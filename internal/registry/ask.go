package registry

import (
	"context"
	"database/sql"
	"fmt"
	"strings"

	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// AskText has PostgreSQL run a query that returns one text value.
type AskText func(ctx context.Context, query string, args ...any) (string, error)

// Ask adapts a pool or a transaction to AskText.
func Ask(db xact.Querier) AskText {
	return func(ctx context.Context, query string, args ...any) (text string, err error) {
		err = db.QueryRow(ctx, query, args...).Scan(&text)
		return text, err
	}
}

// AskSQL adapts a database/sql transaction to AskText.
func AskSQL(tx *sql.Tx) AskText {
	return func(ctx context.Context, query string, args ...any) (text string, err error) {
		err = tx.QueryRowContext(ctx, query, args...).Scan(&text)
		return text, err
	}
}

// TextArray appends texts to args and returns the SQL for an array of them. Not every driver can pass an array.
func TextArray(args []any, texts []string) (string, []any) {
	slots := make([]string, len(texts))
	for i, text := range texts {
		args = append(args, text)
		slots[i] = fmt.Sprintf("$%d::text", len(args))
	}
	return "ARRAY[" + strings.Join(slots, ", ") + "]::text[]", args
}
