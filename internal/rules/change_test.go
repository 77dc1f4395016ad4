package rules

import (
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// watch creates table t and returns a check of what the first rule makes of a statement's real WAL.
func watch(t *testing.T, schema, rules string) func(sql string, want ...string) {
	url, slot, e := testenv.Database(t), testenv.Name(t), compile(t, rules)
	pool := testenv.Pool(t, url)
	testenv.Exec(t, pool, schema+"; CREATE PUBLICATION p FOR TABLE t")
	conn, err := decoder.Connect(t.Context(), url, time.Minute)
	must(t, err)
	t.Cleanup(conn.Close)
	start, _, err := conn.CreateSlot(t.Context(), slot)
	must(t, err)
	stream, err := conn.Stream(t.Context(), pool, slot, start, "p")
	must(t, err)
	t.Cleanup(stream.Close)
	return func(sql string, want ...string) {
		t.Helper()
		testenv.Exec(t, pool, sql)
		var a Actions
		for changed := false; ; {
			m, err := stream.Next()
			must(t, err)
			if m.Kind == decoder.Commit && changed {
				break
			}
			changed = changed || m.Kind <= decoder.Truncate
			e.OnChange(&a, 0, m)
		}
		same(t, sql, describe(&a), want...)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const (
	table    = `CREATE TABLE t (junk int, id int PRIMARY KEY, org text, name text, note text); ALTER TABLE t ALTER name SET STORAGE EXTERNAL`
	fullRows = `; ALTER TABLE t REPLICA IDENTITY FULL`
)

func TestChangesCoverOldAndNewValues(t *testing.T) {
	after := watch(t, table+fullRows, `[{table: t, when_changed: [org, name], delete: ["o:<org>:<id>"]}]`)
	after(`INSERT INTO t VALUES (0, 1, 'a', NULL, '')`, "key o:a:1")
	after(`UPDATE t SET note = 'x', org = org`)
	after(`UPDATE t SET name = ''`, "key o:a:1")
	after(`UPDATE t SET name = repeat('n', 10000)`, "key o:a:1")
	after(`UPDATE t SET note = 'leaves the large name alone'`)
	after(`UPDATE t SET org = 'b'`, "key o:a:1", "key o:b:1")
	after(`ALTER TABLE t DROP junk; UPDATE t SET org = NULL`, "key o:b:1", "pattern o:*:1")
	after(`UPDATE t SET org = 'c'`, "pattern o:*:1", "key o:c:1")
	after(`DELETE FROM t`, "key o:c:1")
	after(`ALTER TABLE t DROP org; INSERT INTO t VALUES (2)`, "pattern o:*:2")
	after(`TRUNCATE t`, "pattern o:*:*")
}

func TestUnknownOldValuesInvalidate(t *testing.T) {
	after := watch(t, table, `[{table: t, ops: [update, delete], when_changed: [id, name], delete: ["k:<id>"]}]`)
	after(`INSERT INTO t VALUES (0, 1, 'a', 'small', '')`)
	after(`UPDATE t SET note = 'x'`, "key k:1")
	after(`UPDATE t SET name = repeat('n', 10000)`, "key k:1")
	after(`UPDATE t SET note = 'leaves the large name alone'`)
	after(`UPDATE t SET id = 2`, "key k:1", "key k:2")
	after(`TRUNCATE t`, "pattern k:*")
}

func TestDaysAsPostgreSQLPrintsThem(t *testing.T) {
	after := watch(t, `CREATE TABLE t (a date, b timestamptz)`,
		`[{table: t, ops: [insert], each_day: {from: a, to: b, as: day}, delete: ["d:<day>"]}]`)
	after(`INSERT INTO t VALUES ('2027-03-01', '2027-03-01 22:00:00.25-05')`, "key d:2027-03-01", "key d:2027-03-02")
	after(`INSERT INTO t VALUES ('2027-03-01', 'infinity')`, "pattern d:*")
	after(`INSERT INTO t VALUES ('0044-03-15 BC', '0044-03-15 12:00+00')`, "pattern d:*")
	after(`TRUNCATE t`)
}
