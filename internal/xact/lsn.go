// Package xact holds PostgreSQL's notions of time: WAL positions, snapshots and open writers.
package xact

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

// LSN is a position in the write-ahead log.
type LSN uint64

// ParseLSN reads PostgreSQL's X/X form and nothing else.
func ParseLSN(s string) (LSN, error) {
	high, low, _ := strings.Cut(s, "/")
	h, errHigh := strconv.ParseUint(high, 16, 32)
	l, errLow := strconv.ParseUint(low, 16, 32)
	if errHigh != nil || errLow != nil || len(high) > 8 || len(low) > 8 {
		return 0, fmt.Errorf("%.40q is not an LSN: write two hexadecimal numbers with a slash, like 0/16B3748", s)
	}
	return LSN(h<<32 | l), nil
}

func (l LSN) String() string {
	text := strconv.AppendUint(make([]byte, 0, 17), uint64(l)>>32, 16)
	text = strconv.AppendUint(append(text, '/'), uint64(l)&0xffffffff, 16)
	for i, c := range text {
		if c >= 'a' {
			text[i] = c - 'a' + 'A'
		}
	}
	return string(text)
}

// MarshalText writes the X/X form.
func (l LSN) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// UnmarshalText reads the X/X form.
func (l *LSN) UnmarshalText(text []byte) (err error) {
	*l, err = ParseLSN(string(text))
	return err
}

// Scan reads a pg_lsn column. NULL is zero.
func (l *LSN) Scan(src any) error {
	switch text := src.(type) {
	case nil:
		*l = 0
		return nil
	case string:
		return l.UnmarshalText([]byte(text))
	default:
		return fmt.Errorf("cannot read an LSN from %T", src)
	}
}

// Position identifies a change: its transaction's commit LSN and its index within it.
// Row LSNs cannot serve, since they go backwards and COPY's rows share one.
type Position struct {
	LSN   LSN
	Index int64
}

// Compare orders positions as their changes were committed.
func (p Position) Compare(q Position) int {
	return cmp.Or(cmp.Compare(p.LSN, q.LSN), cmp.Compare(p.Index, q.Index))
}

// Before reports whether p comes before q.
func (p Position) Before(q Position) bool { return p.Compare(q) < 0 }

func (p Position) String() string { return p.LSN.String() + "+" + strconv.FormatInt(p.Index, 10) }

// ParsePosition is the inverse of Position.String.
func ParsePosition(s string) (Position, error) {
	text, index, _ := strings.Cut(s, "+")
	lsn, err := ParseLSN(text)
	if err != nil {
		return Position{}, err
	}
	n, err := strconv.ParseUint(index, 10, 63)
	if err != nil {
		return Position{}, fmt.Errorf("%.40q is not a position like 0/16B3748+0", s)
	}
	return Position{LSN: lsn, Index: int64(n)}, nil
}
