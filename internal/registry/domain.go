package registry

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/fencepost-cdc/fencepost/internal/keys"
)

// ErrBadKey means an unknown domain, or a key that does not fit its domain.
var ErrBadKey = errors.New("invalid key")

// Domain is a row of fencepost.domains.
type Domain struct {
	Name    string        `json:"name"`
	Schema  string        `json:"table_schema"`
	Table   string        `json:"table_name"`
	Key     []keys.Column `json:"key"`
	Version string        `json:"version_column"`
	Sparse  bool          `json:"sparse"`
	// Signature is the table's physical state when the domain was last opened.
	Signature string `json:"signature"`
	// Problem says why the domain is closed, so that its reads go to PostgreSQL.
	Problem string `json:"problem"`
	// Fingerprint changes with the meaning of the domain's keys and versions. Seal sets it.
	Fingerprint string `json:"-"`
}

// Seal computes the fingerprint.
func (d *Domain) Seal() {
	fields := []string{d.Schema, d.Table, d.Version}
	for _, column := range d.Key {
		fields = append(fields, column.Name, column.TypeSchema, column.Type, fmt.Sprint(column.Typmod))
	}
	sum := sha256.Sum256([]byte(strings.Join(fields, "\x00")))
	d.Fingerprint = hex.EncodeToString(sum[:6])
}

// SameConfig reports whether both domains name the same table and columns.
func (d *Domain) SameConfig(other *Domain) bool {
	return d.Table == other.Table && d.Version == other.Version && slices.Equal(d.KeyNames(), other.KeyNames())
}

// HasTable reports whether rows stand behind the domain's keys.
func (d *Domain) HasTable() bool { return d.Table != "" }

// Versioned reports whether each key is one row with a version.
func (d *Domain) Versioned() bool { return d.Version != "" }

// Fenceable refuses a domain in which a reader and the worker could spell one key differently.
func (d *Domain) Fenceable() error {
	for _, column := range d.Key {
		if column.Loose {
			return d.badKey(fmt.Errorf("equal values of column %s (%s) can print differently; key the domain by another column", column.Name, column.Type))
		}
	}
	return nil
}

// QuotedTable is the table's name, safe to put in SQL.
func (d *Domain) QuotedTable() string { return pgx.Identifier{d.Schema, d.Table}.Sanitize() }

// Match returns a condition on alias t that compares each key column with the text expression value(i).
func (d *Domain) Match(value func(i int) string) string {
	terms := make([]string, len(d.Key))
	for i := range d.Key {
		terms[i] = d.Column(i) + " = " + d.Cast(i, value(i))
	}
	return strings.Join(terms, " AND ")
}

// Column is the i-th key column of alias t.
func (d *Domain) Column(i int) string { return "t." + pgx.Identifier{d.Key[i].Name}.Sanitize() }

// VersionColumn is the version column of alias t.
func (d *Domain) VersionColumn() string { return "t." + pgx.Identifier{d.Version}.Sanitize() }

// Cast converts a text expression to the type of the i-th key column.
func (d *Domain) Cast(i int, text string) string {
	return text + "::" + pgx.Identifier{d.Key[i].TypeSchema, d.Key[i].Type}.Sanitize()
}

// KeyText encodes Go values as the worker encodes the row's key.
// Common types are done here; for the rest it asks PostgreSQL.
func (d *Domain) KeyText(ctx context.Context, ask AskText, values ...any) (string, error) {
	parts, err := keys.Parts(values...)
	if err != nil {
		return "", d.badKey(err)
	}
	if len(parts) == 0 || (len(d.Key) > 0 && len(parts) != len(d.Key)) {
		return "", d.badKey(fmt.Errorf("got %d key parts for the key (%s)", len(parts), strings.Join(d.KeyNames(), ", ")))
	}
	if err := keys.Inputs(d.Key, parts); err != nil {
		return "", d.badKey(err)
	}
	texts := keys.Texts(parts)
	for i, column := range d.Key {
		text, ok, err := column.Canonical(parts[i])
		if err != nil {
			return "", d.badKey(err)
		}
		if !ok {
			return d.askKeyText(ctx, ask, keys.Texts(parts))
		}
		texts[i] = text
	}
	text := keys.Join(texts...)
	if len(text) > keys.MaxText {
		return "", d.badKey(fmt.Errorf("a key of %d bytes is above the limit of %d", len(text), keys.MaxText))
	}
	return text, nil
}

// KeyNames lists the key columns.
func (d *Domain) KeyNames() []string {
	names := make([]string, len(d.Key))
	for i, column := range d.Key {
		names[i] = column.Name
	}
	return names
}

func (d *Domain) askKeyText(ctx context.Context, ask AskText, parts []string) (string, error) {
	array, args := TextArray([]any{d.Name}, parts)
	text, err := ask(ctx, "SELECT fencepost.key_text($1, "+array+")", args...)
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && (strings.HasPrefix(pgErr.Code, "22") || pgErr.Code == "54000") {
		return "", d.badKey(errors.New(pgErr.Message))
	}
	return text, err
}

func (d *Domain) badKey(err error) error {
	return fmt.Errorf("%w for domain %s: %w", ErrBadKey, d.Name, err)
}
