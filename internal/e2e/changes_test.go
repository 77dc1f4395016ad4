package e2e

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// reader hands out the invalidations that have arrived since it was last asked.
type reader struct {
	t    *testing.T
	r    *rig.Rig
	seen int
}

// expect runs sql, and compares the new entries with want, each written "op domain key version".
func (rd *reader) expect(sql string, want ...string) {
	rd.t.Helper()
	rd.r.Exec(sql)
	rd.r.Sync()
	var got []string
	all := rd.r.Invalidations()
	for _, e := range all[rd.seen:] {
		// An entry with no LSN comes from the catalog check, in its own time.
		if e["lsn"] != "" {
			got = append(got, strings.TrimSpace(e["op"]+" "+e["domain"]+" "+e["key"]+" "+e["version"]))
		}
	}
	if rd.seen = len(all); !slices.Equal(got, want) {
		rd.t.Errorf("%s\n got %.300q\nwant %.300q", sql, got, want)
	}
}

func TestEveryKindOfKey(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Options{Schema: `
		CREATE SCHEMA "My Schema"; CREATE DOMAIN positive AS smallint CHECK (VALUE > 0);
		CREATE TABLE "My Schema"."Odd""Name" ("Key" text PRIMARY KEY, "V" positive NOT NULL);
		CREATE TABLE mixed (id uuid, at timestamptz, day date, flag bool, raw bytea, v bigint NOT NULL, PRIMARY KEY (id, at, day, flag, raw));
		CREATE TABLE parts (id int, region text, v int NOT NULL, PRIMARY KEY (id, region)) PARTITION BY LIST (region);
		CREATE TABLE parts_a PARTITION OF parts FOR VALUES IN ('a');
		CREATE TABLE parts_b (v int NOT NULL, region text NOT NULL, id int NOT NULL); ALTER TABLE parts ATTACH PARTITION parts_b FOR VALUES IN ('b');
		CREATE TABLE long (k text NOT NULL, n int); ALTER TABLE long REPLICA IDENTITY FULL, ALTER k SET STORAGE EXTERNAL;
		DO $$ BEGIN
			EXECUTE format('ALTER DATABASE %I SET TimeZone = ''Asia/Kolkata''', current_database());
			EXECUTE format('ALTER DATABASE %I SET DateStyle = ''German''', current_database());
			EXECUTE format('ALTER DATABASE %I SET bytea_output = escape', current_database());
		END $$`, Config: `
domains:
  - {name: odd, table: '"My Schema"."Odd""Name"', key: [Key], version: V}
  - {name: mixed, table: MIXED, key: [id, at, day, flag, raw], version: v}
  - {name: part, table: parts, key: [id, region], version: v}
  - {name: long, table: long, key: [k]}
`})
	r.Start()
	rd := &reader{t: t, r: r}
	rd.expect(`INSERT INTO "My Schema"."Odd""Name" VALUES ('a:b%{é}*', 1), ('', 2)`, "insert odd a%3Ab%25{é}* 1", "insert odd  2")
	const mixed = `a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11:2026-01-02 02%3A04%3A05.5+00:2026-01-02:t:\x00ff`
	rd.expect(`INSERT INTO mixed VALUES ('A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11', '2026-01-02 03:04:05.5+01', '2026-01-02', true, '\x00ff', 9007199254740992);
		UPDATE mixed SET v = v + 1`, "insert mixed "+mixed+" 9007199254740992", "update mixed "+mixed+" 9007199254740993")
	rd.expect(`SELECT fencepost.invalidate('mixed', VARIADIC ARRAY[upper(id::text), at::text, day::text, flag::text, raw::text]) FROM mixed`, "invalidate mixed "+mixed)
	rd.expect(`INSERT INTO parts VALUES (1, 'a', 1); UPDATE parts SET region = 'b', v = 2; UPDATE parts_b SET v = 3`,
		"insert part 1:a 1", "delete part 1:a", "insert part 1:b 2", "update part 1:b 3")
	long := strings.Repeat("k", 10000)
	rd.expect(`INSERT INTO long VALUES (repeat('k', 10000), 1); UPDATE long SET n = 2`, "insert long "+long, "update long "+long)
	if r.Fence("long", long).Generation == 0 {
		t.Error("the long key has no fence")
	}

	// The patrol encodes keys from rows by itself, and must arrive at the same fences.
	if report := r.MustRun("repair", "patrol", "--dry-run", "--json"); strings.Contains(report, `"missing_fence": 1`) || strings.Contains(report, `"missing_fence": 2`) {
		t.Errorf("the patrol did not find the worker's fences:\n%s", report)
	}
}

// G2: whatever a raw writer does to the version, the fence no longer admits what was cached.
func TestRawWritesMoveTheFence(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Options{Schema: `
		CREATE TABLE rooms (id int PRIMARY KEY, name text, version int);
		CREATE TABLE members (room_id int REFERENCES rooms ON DELETE CASCADE, user_id int, PRIMARY KEY (room_id, user_id));
		CREATE TABLE notes (owner int); ALTER TABLE notes REPLICA IDENTITY FULL`, Config: `
domains:
  - {name: room, table: rooms, key: [id], version: version}
  - {name: user_rooms, table: members, key: [user_id]}
  - {name: notes, table: notes, key: [owner]}
`})
	worker := r.Start()
	rd := &reader{t: t, r: r}
	rd.expect(`INSERT INTO rooms VALUES (1, 'a', 5)`, "insert room 1 5")
	for _, c := range []struct {
		sql     string
		entries []string
		version string
		renewed bool
	}{
		{`UPDATE rooms SET version = 6`, []string{"update room 1 6"}, "6", false},
		{`UPDATE rooms SET name = 'no bump'`, []string{"update room 1 6"}, "6", true},
		{`UPDATE rooms SET version = 7; UPDATE rooms SET name = 'b'`, []string{"update room 1 7", "update room 1 7"}, "7", true},
		{`UPDATE rooms SET version = -3`, []string{"update room 1 -3"}, "-3", true},
		{`DELETE FROM rooms; INSERT INTO rooms VALUES (1, 'c', 1)`, []string{"delete room 1", "insert room 1 1"}, "1", true},
		{`UPDATE rooms SET version = NULL`, []string{"update room 1"}, "1", true},
		{`UPDATE rooms SET id = 2, version = 9`, []string{"delete room 1", "insert room 2 9"}, "1", true},
	} {
		before := r.Fence("room", "1")
		rd.expect(c.sql, c.entries...)
		if after := r.Fence("room", "1"); after.Version.String() != c.version || (after.Generation != before.Generation) != c.renewed {
			t.Errorf("%s: the fence went from %s to %s", c.sql, before.Raw, after.Raw)
		}
	}
	rd.expect(`INSERT INTO members VALUES (2, 7); DELETE FROM rooms`, "insert user_rooms 7", "delete room 2", "delete user_rooms 7")
	rd.expect(`INSERT INTO notes VALUES (1), (NULL), (2)`, "insert notes 1", "reset notes", "insert notes 2")
	if r.Fence("notes", "1").Generation != 0 || r.Fence("notes", "2").Generation == 0 || worker.Metric(`fencepost_bad_rows_total{domain="notes"}`) != 1 {
		t.Error("a NULL key must reset what came before it, be counted, and stop nothing")
	}
	rd.expect(`TRUNCATE rooms CASCADE`, "truncate room", "truncate user_rooms")
	if r.Fence("room", "2").Generation != 0 {
		t.Error("a fence outlived TRUNCATE")
	}
}

// G3 for a transaction of many batches, with the worker killed inside it.
func TestALargeTransactionResumesWhereItStopped(t *testing.T) {
	t.Parallel()
	const rows = 60_000
	r := rig.New(t, rig.Options{Schema: `CREATE TABLE t (id int PRIMARY KEY)`, Config: "domains: [{name: t, table: t, key: [id]}]"})
	r.Setup()
	r.Exec(`INSERT INTO t SELECT generate_series(1, $1::int)`, rows)
	proxy := testenv.Proxy(t, r.RedisServer.Addr())
	worker := r.Launch("FENCEPOST_REDIS_URL=" + proxy.URL(r.RedisURL))
	r.Redis.XRead(t.Context(), &redis.XReadArgs{Streams: []string{r.Store.Invalidations(0), "0"}, Count: 1, Block: time.Minute})
	proxy.Blackhole()
	worker.Kill()
	t.Logf("killed after %d entries", r.Redis.XLen(t.Context(), r.Store.Invalidations(0)).Val())

	r.Start()
	r.Sync()
	entries := r.Invalidations()
	for i, e := range entries {
		if want := strconv.Itoa(i + 1); e["key"] != want || e["seq"] != want {
			t.Fatalf("entry %s is %v", want, e)
		}
	}
	if len(entries) != rows {
		t.Errorf("%d entries, want %d", len(entries), rows)
	}
}

func TestAnSQLASCIIDatabaseMayHoldAnyBytes(t *testing.T) {
	t.Parallel()
	server := testenv.Postgres(t, localenv.PostgresOptions{})
	testenv.Exec(t, testenv.Pool(t, server.URL("postgres")), `CREATE DATABASE raw ENCODING 'SQL_ASCII' TEMPLATE template0`)
	r := rig.New(t, rig.Options{
		PostgresURL: server.URL("raw"), Schema: `CREATE TABLE notes (name text PRIMARY KEY)`, Config: "domains: [{name: note, table: notes, key: [name]}]",
	})
	r.Start()
	r.Exec(`INSERT INTO notes VALUES (E'\xe9'), ('é')`)
	r.Sync()
	if got := r.Invalidations(); len(got) != 2 || got[0]["key"] != "\xe9" || got[1]["key"] != "é" {
		t.Errorf("got %q", got)
	}
}
