package sqlname_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/sqlname"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

var valid = []string{`rooms`, `Public.Rooms`, `"My Schema"."Ro""oms"`, ` a . b `, `"a.b"`, `_x$1`, `ÉTÉ`, `"x; DROP TABLE y"`}

func TestParseTableAgreesWithPostgres(t *testing.T) {
	pool := testenv.Pool(t, testenv.Database(t))
	for _, text := range valid {
		table, err := sqlname.ParseTable(text)
		if err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		got := slices.DeleteFunc([]string{table.Schema, table.Name}, func(s string) bool { return s == "" })
		for _, form := range []string{text, table.Quoted()} {
			if want := testenv.Value[[]string](t, pool, "SELECT parse_ident($1)", form); !slices.Equal(got, want) {
				t.Errorf("%s: got %q, PostgreSQL reads %q", form, got, want)
			}
		}
	}
}

func TestParseTableNamesTheMistake(t *testing.T) {
	for text, want := range map[string]string{
		``: "missing", `a.`: "missing", `.a`: "missing", `""`: "missing", `a.b.c`: "too many dots", `"a`: "not closed",
		`order-items`: "double quotes", `1st`: "double quotes", `a b`: "double quotes", `"a"b`: "double quotes",
		"a\x00": "NUL", strings.Repeat("é", 32): "64 bytes",
	} {
		if _, err := sqlname.ParseTable(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzParseTable(f *testing.F) {
	for _, text := range valid {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if table, err := sqlname.ParseTable(text); err == nil {
			if again, err := sqlname.ParseTable(table.Quoted()); err != nil || again != table {
				t.Errorf("%q became %q, then %q (%v)", text, table, again, err)
			}
		}
	})
}
