package keys

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// OutputSettings pins everything that changes how PostgreSQL prints a value.
func OutputSettings() map[string]string {
	return map[string]string{
		"DateStyle": "ISO", "TimeZone": "UTC", "IntervalStyle": "postgres",
		"extra_float_digits": "1", "bytea_output": "hex", "lc_monetary": "C",
	}
}

// Column is a key column. Its type is the base type if the column's is a SQL domain.
type Column struct {
	Name       string `json:"name"`
	TypeSchema string `json:"type_schema"`
	Type       string `json:"type"`
	Typmod     int32  `json:"typmod"`
	// Loose marks a type whose equal values may print differently, such as citext.
	Loose bool `json:"loose,omitempty"`
}

// Input gives bytes the meaning that a driver does: they are a bytea's content, a uuid's 16 bytes, or else text.
func (c Column) Input(part Part) (Part, error) {
	builtIn := c.TypeSchema == "pg_catalog"
	switch {
	case part.Bytes == nil:
	case builtIn && c.Type == "bytea":
		part.Text = byteaText(part.Bytes)
	case builtIn && c.Type == "uuid" && len(part.Bytes) == 16:
		part.Text = dashed(hex.EncodeToString(part.Bytes))
	case part.Text != byteaText(part.Bytes):
		return part, fmt.Errorf("key column %s is of type %s, and a [16]byte suits only uuid and bytea; pass its text as the row stores it", c.Name, c.Type)
	case bytes.IndexByte(part.Bytes, 0) >= 0 || !utf8.Valid(part.Bytes):
		return part, fmt.Errorf("key column %s is of type %s, and %.60q is not text", c.Name, c.Type, part.Bytes)
	default:
		part.Text = string(part.Bytes)
	}
	return part, nil
}

// Inputs applies [Column.Input] to each part that has a column.
func Inputs(columns []Column, parts []Part) (err error) {
	for i := 0; i < min(len(columns), len(parts)) && err == nil; i++ {
		parts[i], err = columns[i].Input(parts[i])
	}
	return err
}

// Canonical returns the text that PostgreSQL prints for part in this column.
// If ok is false and err nil, only PostgreSQL can tell.
func (c Column) Canonical(part Part) (text string, ok bool, err error) {
	if !utf8.ValidString(part.Text) {
		return "", false, fmt.Errorf("key column %s: %.60q is not UTF-8", c.Name, part.Text)
	}
	if c.TypeSchema != "pg_catalog" {
		return "", false, nil
	}
	switch c.Type {
	case "text", "varchar":
		return part.Text, true, nil
	case "int2", "int4", "int8":
		bits := 8 * int(c.Type[3]-'0')
		n, err := strconv.ParseInt(strings.TrimSpace(part.Text), 10, bits)
		if err != nil {
			return "", false, fmt.Errorf("key column %s: %.60q is not a %d-bit integer", c.Name, part.Text, bits)
		}
		return strconv.FormatInt(n, 10), true, nil
	case "uuid":
		digits := strings.ToLower(strings.ReplaceAll(strings.Trim(part.Text, "{}"), "-", ""))
		if raw, err := hex.DecodeString(digits); err != nil || len(raw) != 16 {
			return "", false, fmt.Errorf("key column %s: %.60q is not a UUID", c.Name, part.Text)
		}
		return dashed(digits), true, nil
	case "bool":
		if part.Text == "true" || part.Text == "false" {
			return part.Text[:1], true, nil
		}
	case "date", "timestamp", "timestamptz":
		if part.Time != nil && c.Typmod < 0 {
			text, ok = timeText(c.Type, *part.Time)
			return text, ok, nil
		}
	}
	return "", false, nil
}

// timeText follows pgx and PostgreSQL: a column with no zone takes the wall clock as it is.
func timeText(typ string, t time.Time) (string, bool) {
	layout := "2006-01-02 15:04:05.999999"
	switch typ {
	case "date":
		layout = time.DateOnly
	case "timestamptz":
		t, layout = t.UTC(), layout+"-07"
	}
	return t.Format(layout), t.Year() >= 1 && t.Year() <= 9999
}
