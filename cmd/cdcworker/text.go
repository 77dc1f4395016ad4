package main

import (
	"errors"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/check"
)

// escapeControls keeps a name from the catalog from breaking a line or driving the terminal.
func escapeControls(text string) string {
	var out strings.Builder
	for _, r := range text {
		if strconv.IsPrint(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return out.String()
}

// quantity writes a number with its noun.
func quantity[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return strconv.FormatInt(int64(n), 10) + " " + many
}

// withRemedy adds check's advice to a failure to connect to url, which the setting called key gave.
func withRemedy(key, url string, err error) error {
	if _, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		return catalog.Findings{check.Unreachable(key, url, err)}
	}
	return err
}
