package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// tpcb is the TPC-B transaction with an event added, and one in ten rolled back.
// pgbench_history, which has no primary key, is not published.
const tpcb = `
\set aid random(1, 100000)
\set tid random(1, 10)
\set delta random(-5000, 5000)
\set fate random(1, 10)
BEGIN;
UPDATE pgbench_accounts SET abalance = abalance + :delta, version = version + 1 WHERE aid = :aid;
SELECT abalance FROM pgbench_accounts WHERE aid = :aid;
UPDATE pgbench_tellers SET tbalance = tbalance + :delta WHERE tid = :tid;
UPDATE pgbench_branches SET bbalance = bbalance + :delta, version = version + 1 WHERE bid = 1;
INSERT INTO pgbench_history (tid, bid, aid, delta, mtime, event)
VALUES (:tid, 1, :aid, :delta, now(), fencepost.emit('account', (:aid)::text, 'transfer', jsonb_build_object('delta', :delta)));
\if :fate = 1
ROLLBACK;
\else
END;
\endif
`

// G3: each committed change and event reaches its stream once, in commit order per key, across crashes.
func TestPgbenchSurvivesKilledWorkers(t *testing.T) {
	r := rig.New(t, rig.Options{Shards: 3, Config: `
domains:
  - {name: account, table: pgbench_accounts, key: [aid], version: version}
  - {name: teller, table: pgbench_tellers, key: [tid]}
  - {name: branch, table: pgbench_branches, key: [bid], version: version}
`})
	pgbench, err := localenv.Tool("pgbench")
	if err != nil {
		t.Fatal(err)
	}
	if out, err := exec.CommandContext(t.Context(), pgbench, "-i", "-q", r.PostgresURL).CombinedOutput(); err != nil {
		t.Fatalf("pgbench -i: %v\n%s", err, out)
	}
	r.Exec(`ALTER TABLE pgbench_accounts ADD version int NOT NULL DEFAULT 0;
		ALTER TABLE pgbench_branches ADD version bigint NOT NULL DEFAULT 0;
		ALTER TABLE pgbench_history ADD event text`)
	script := filepath.Join(t.TempDir(), "tpcb.sql")
	if err := os.WriteFile(script, []byte(tpcb), 0o600); err != nil {
		t.Fatal(err)
	}

	worker := r.Start()
	load := testenv.Process(t, pgbench, []string{"-n", "-c", "4", "-R", "1000", "-T", "300", "-f", script, r.PostgresURL})
	delivered := func() int64 { return r.Redis.XLen(t.Context(), r.Store.Events(0)).Val() }
	for kill := range 6 {
		// Each kill lands while the worker is delivering, some of them on a backlog.
		target := delivered() + 20 + 37*int64(kill)
		testenv.Eventually(t, "more events are delivered", func() bool {
			if load.Exited() {
				t.Fatalf("pgbench ended:\n%s", load.Output())
			}
			return delivered() >= target
		})
		worker.Kill()
		worker = r.Launch()
	}
	load.Kill()
	testenv.Eventually(t, "pgbench's sessions end", func() bool {
		return testenv.Value[int](t, r.Pool, `SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pgbench' AND datname = current_database()`) == 0
	})
	r.Sync()

	wantEvents, wantChanges := map[string]int{}, map[string]int{}
	var event string
	var aid, tid int
	rows, _ := r.Pool.Query(t.Context(), `SELECT event, aid, tid FROM pgbench_history`)
	if _, err := pgx.ForEachRow(rows, []any{&event, &aid, &tid}, func() error {
		wantEvents[event]++
		wantChanges["account:"+strconv.Itoa(aid)]++
		wantChanges["teller:"+strconv.Itoa(tid)]++
		wantChanges["branch:1"]++
		return nil
	}); err != nil {
		t.Fatal(err)
	}

	gotEvents, gotChanges := map[string]int{}, map[string]int{}
	for _, e := range r.Events() {
		gotEvents[e["id"]]++
	}
	for _, e := range r.Invalidations() {
		key := e["domain"] + ":" + e["key"]
		if gotChanges[key]++; e["domain"] != "teller" && e["version"] != strconv.Itoa(gotChanges[key]) {
			t.Fatalf("entry %d of %s has version %q", gotChanges[key], key, e["version"])
		}
	}
	sameCounts(t, "event", gotEvents, wantEvents)
	sameCounts(t, "key", gotChanges, wantChanges)
	if got := r.Fence("branch", "1").Version.N; got != int64(len(wantEvents)) {
		t.Errorf("the branch's fence is at %d after %d commits", got, len(wantEvents))
	}
	r.MustRun("repair", "patrol", "--dry-run")
	t.Logf("%d transactions, %d keys", len(wantEvents), len(wantChanges))
}

func sameCounts(t *testing.T, what string, got, want map[string]int) {
	t.Helper()
	for name, n := range want {
		if got[name] != n {
			t.Fatalf("%s %s is in the stream %d times, want %d", what, name, got[name], n)
		}
	}
	for name := range got {
		if want[name] == 0 {
			t.Fatalf("%s %s is in the stream, but was never committed", what, name)
		}
	}
}
