// Package sqlname reads table names by SQL's rules: unquoted names fold to
// lower case, and double quotes keep a name as written.
package sqlname

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// MaxLength is PostgreSQL's limit on an identifier, in bytes.
const MaxLength = 63

const space = " \t\r\n\f"

// Table is a name as the catalog holds it. Schema is empty if none was given.
type Table struct{ Schema, Name string }

// Quoted is safe to put in SQL, and ParseTable reads it back.
func (t Table) Quoted() string {
	if t.Schema == "" {
		return quote(t.Name)
	}
	return quote(t.Schema) + "." + quote(t.Name)
}

func quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

// ParseTable reads table or schema.table.
func ParseTable(s string) (Table, error) {
	if !utf8.ValidString(s) || strings.ContainsRune(s, 0) {
		return Table{}, errors.New("a name must be UTF-8 text without NUL")
	}
	var parts []string
	for more := true; more; {
		part, rest, err := identifier(strings.TrimLeft(s, space))
		switch {
		case err != nil:
			return Table{}, err
		case part == "":
			return Table{}, errors.New("a name is missing; write table or schema.table")
		case len(part) > MaxLength:
			return Table{}, fmt.Errorf("a name has %d bytes, and PostgreSQL keeps only %d", len(part), MaxLength)
		}
		parts = append(parts, part)
		if s, more = strings.CutPrefix(strings.TrimLeft(rest, space), "."); !more && s != "" {
			return Table{}, needsQuotes(s)
		}
	}
	switch len(parts) {
	case 1:
		return Table{Name: parts[0]}, nil
	case 2:
		return Table{Schema: parts[0], Name: parts[1]}, nil
	}
	return Table{}, errors.New("too many dots; write table or schema.table")
}

// identifier splits one identifier off the front of s.
func identifier(s string) (name, rest string, err error) {
	if quoted, ok := strings.CutPrefix(s, `"`); ok {
		return quotedIdentifier(quoted)
	}
	var folded strings.Builder
	for i, r := range s {
		switch {
		case 'A' <= r && r <= 'Z': // PostgreSQL folds only ASCII.
			folded.WriteRune(unicode.ToLower(r))
		case 'a' <= r && r <= 'z', r == '_', r >= utf8.RuneSelf, i > 0 && (r == '$' || unicode.IsDigit(r)):
			folded.WriteRune(r)
		case i == 0 && r != '.':
			return "", "", needsQuotes(s)
		default:
			return folded.String(), s[i:], nil
		}
	}
	return folded.String(), "", nil
}

func quotedIdentifier(s string) (name, rest string, err error) {
	for {
		text, after, closed := strings.Cut(s, `"`)
		if !closed {
			return "", "", errors.New("a double quote is not closed")
		}
		name += text
		var doubled bool
		if s, doubled = strings.CutPrefix(after, `"`); !doubled {
			return name, after, nil
		}
		name += `"`
	}
}

func needsQuotes(at string) error {
	r, _ := utf8.DecodeRuneInString(at)
	return fmt.Errorf("unexpected %q; an unusual name needs double quotes, as in SQL", r)
}
