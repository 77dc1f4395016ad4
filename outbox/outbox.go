// Package outbox writes events and invalidations in the caller's transaction. The worker delivers
// them once, in commit order, if the transaction commits, and never if it does not.
//
// An unknown domain, a key of the wrong shape or a payload above outbox.max_payload (1 MiB by
// default) is an SQL error, so it fails the transaction.
package outbox

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
)

// Event is something that happened.
type Event struct {
	// Events with the same Topic and Key are delivered in commit order. Key may be empty.
	Topic, Key string
	// Type is what rules match.
	Type string
	// Payload is encoded with encoding/json. Pass a json.RawMessage for JSON that you already have.
	Payload any
}

// Outbox writes in one transaction.
type Outbox struct{ ask registry.AskText }

// In returns the outbox of a pgx transaction.
func In(tx pgx.Tx) Outbox { return Outbox{registry.Ask(tx)} }

// InSQL returns the outbox of a database/sql transaction.
func InSQL(tx *sql.Tx) Outbox { return Outbox{registry.AskSQL(tx)} }

// Emit writes an event and returns its id.
func (o Outbox) Emit(ctx context.Context, event Event) (id string, err error) {
	payload, err := json.Marshal(event.Payload)
	if err == nil {
		id, err = o.ask(ctx, `SELECT fencepost.emit($1, $2, $3, $4::text::jsonb)`, event.Topic, event.Key, event.Type, string(payload))
	}
	return id, explain("emit "+event.Type, err)
}

// Invalidate invalidates one key, given as one value per key column.
func (o Outbox) Invalidate(ctx context.Context, domain string, key ...any) error {
	parts, err := o.parts(ctx, domain, key)
	if err == nil {
		array, args := registry.TextArray([]any{domain}, keys.Texts(parts))
		_, err = o.ask(ctx, `SELECT fencepost.invalidate($1, VARIADIC `+array+`)::text`, args...)
	}
	return explain("invalidate a key of "+domain, err)
}

// parts asks for the domain's columns only if there are bytes, whose meaning depends on them.
func (o Outbox) parts(ctx context.Context, domain string, key []any) ([]keys.Part, error) {
	parts, err := keys.Parts(key...)
	if err != nil || !slices.ContainsFunc(parts, func(part keys.Part) bool { return part.Bytes != nil }) {
		return parts, err
	}
	var columns []keys.Column
	text, err := o.ask(ctx, `SELECT coalesce((SELECT key::text FROM fencepost.domains WHERE name = $1), '[]')`, domain)
	if err == nil {
		err = json.Unmarshal([]byte(text), &columns)
	}
	if err == nil {
		err = keys.Inputs(columns, parts)
	}
	return parts, err
}

// InvalidateAll invalidates every key of a domain, in constant time.
func (o Outbox) InvalidateAll(ctx context.Context, domain string) error {
	_, err := o.ask(ctx, `SELECT fencepost.invalidate_all($1)::text`, domain)
	return explain("invalidate "+domain, err)
}

// explain adds the remedy, which pgx leaves out of an error's text.
func explain(action string, err error) error {
	if err == nil {
		return nil
	}
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		if pgErr.Code == "3F000" || pgErr.Code == "42P01" {
			return fmt.Errorf("outbox: %s: %w; run `cdcworker setup` on this database", action, err)
		}
		if pgErr.Hint != "" {
			return fmt.Errorf("outbox: %s: %w. %s", action, err, pgErr.Hint)
		}
	}
	return fmt.Errorf("outbox: %s: %w", action, err)
}
