package e2e

import (
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func eventTexts(r *rig.Rig, fields ...string) []string {
	var texts []string
	for _, e := range r.Events() {
		values := make([]string, len(fields))
		for i, field := range fields {
			values[i] = e[field]
		}
		texts = append(texts, strings.Join(values, " "))
	}
	return texts
}

func TestOutboxesThatTeamsAlreadyHave(t *testing.T) {
	t.Parallel()
	const config = `
outbox:
  tables:
    - {table: outbox}
    - {table: app_events, id: n, topic: stream, key: subject, type: name, payload: body}
`
	// Neither table has a replica identity, and deleting from them must go on working.
	r := rig.New(t, rig.Options{Config: config + "  max_payload: 100B", Schema: `
		CREATE TABLE outbox (id text, aggregatetype text, aggregateid text, type text, payload jsonb);
		CREATE TABLE app_events (body text, name text, subject int, stream text, n serial)`})
	worker := r.Start()
	r.Exec(`INSERT INTO outbox VALUES ('e1', 'order', '7', 'placed', '{"a": 1}'); DELETE FROM outbox`)
	r.Exec(`INSERT INTO app_events VALUES ('plain', 'ping', NULL, 'misc'); UPDATE app_events SET body = 'changed'`)
	r.Exec(`BEGIN; SELECT pg_logical_emit_message(true, 'fencepost', '{"topic": "t", "type": "undone"}'); ROLLBACK`)
	r.Exec(`SELECT pg_logical_emit_message(true, 'fencepost', '{"id": "m1", "topic": "t", "key": 9007199254740993, "type": "sent", "payload": [1]}'),
		pg_logical_emit_message(true, 'someone.else', 'ignored'), pg_logical_emit_message(true, 'fencepost', '\xff00'::bytea)`)
	r.Exec(`INSERT INTO outbox VALUES ('big', 'order', '8', 'placed', to_jsonb(repeat('x', 200))), ('e2', 'order', '9', 'placed', '2')`)
	r.Sync()
	want := []string{`e1 order 7 placed {"a": 1}`, "1 misc  ping plain", "m1 t 9007199254740993 sent [1]", "e2 order 9 placed 2"}
	if got := eventTexts(r, "id", "topic", "key", "type", "payload"); !slices.Equal(got, want) {
		t.Fatalf("got %q\nwant %q", got, want)
	}

	parked, err := delivery.Parked(t.Context(), r.Pool, "fencepost", 0, 10)
	if err != nil || len(parked) != 2 || parked[0].Bytes != 2 || !strings.Contains(parked[1].Reason, "outbox.max_payload") {
		t.Fatalf("parked: %+v, %v", parked, err)
	}
	testenv.Eventually(t, "the parked rows are counted", func() bool { return worker.Metric("fencepost_outbox_parked") == 2 })
	if list := r.MustRun("repair", "outbox", "list", "--json"); !json.Valid([]byte(list)) || !strings.Contains(list, `"big"`) {
		t.Errorf("repair outbox list: %s", list)
	}
	big := strconv.FormatInt(parked[1].ID, 10)
	if result := r.Run("repair", "outbox", "retry", big); result.Code != 1 || !strings.Contains(result.Stdout+result.Stderr, "above the limit") {
		t.Errorf("retrying before the cause is mended: %+v", result)
	}
	worker.Stop()
	r.Configure(config)
	r.Start()
	r.MustRun("repair", "outbox", "retry", big)
	r.Sync()
	if got := eventTexts(r, "id"); !slices.Equal(got, []string{"e1", "1", "m1", "e2", "big"}) {
		t.Errorf("after the retry: %q", got)
	}
	if n := testenv.Value[int](t, r.Pool, `SELECT (SELECT count(*) FROM outbox) + (SELECT count(*) FROM app_events)`); n != 3 {
		t.Errorf("the application's tables have %d rows, want the 3 that it left", n)
	}
}

func TestOnlyDeliveredRowsArePruned(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Options{Config: "domains: [{name: report}]"})
	worker := r.Start()
	r.Exec(`SELECT fencepost.emit('t', '', 'delivered', '1')`)
	r.Sync()
	worker.Stop()
	r.Exec(`SELECT fencepost.emit('t', '', 'waiting', '1'), fencepost.invalidate('report', 'x')`)
	r.Exec(`UPDATE fencepost.outbox SET created_at = now() - interval '1 year'`)
	if n, err := delivery.Prune(t.Context(), r.Pool, "fencepost", 0); n != 1 || err != nil {
		t.Fatalf("pruned %d, %v", n, err)
	}

	// The invalidation's domain is gone by the time that it is read.
	r.Configure("outbox: {retention: 1s}")
	r.Start()
	testenv.Eventually(t, "the worker prunes what it has delivered", func() bool {
		return testenv.Value[int](t, r.Pool, `SELECT count(*) FROM fencepost.outbox`) == 0
	})
	if got := eventTexts(r, "type"); !slices.Equal(got, []string{"delivered", "waiting"}) {
		t.Errorf("got %q", got)
	}
	if reason := testenv.Value[string](t, r.Pool, `SELECT reason FROM fencepost.parked`); !strings.Contains(reason, "domain report") {
		t.Errorf("parked because %s", reason)
	}
}

// G3 without logical replication: a late commit is not skipped, and neither two workers nor a kill adds or loses a row.
func TestPolling(t *testing.T) {
	t.Parallel()
	server := testenv.Postgres(t, localenv.PostgresOptions{Settings: map[string]string{"wal_level": "replica"}})
	r := rig.New(t, rig.Options{PostgresURL: server.URL("postgres"), Shards: 2, Schema: `CREATE TABLE rooms (id int UNIQUE NOT NULL, version int NOT NULL)`, Config: `
outbox: {mode: poll}
domains: [{name: room, table: rooms, key: [id], version: version}]
rules: [{event: late, delete: ["plain:<id>"]}]
`})
	workers := []*rig.Worker{r.Start(), r.Start()}
	ctx := t.Context()
	r.Redis.Set(ctx, "plain:7", "cached", 0)
	late, err := r.Pool.Begin(ctx)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = late.Rollback(ctx) }()
	if _, err := late.Exec(ctx, `SELECT fencepost.emit('t', 'k', 'late', '{"id": 7}'), fencepost.invalidate('room', '7')`); err != nil {
		t.Fatal(err)
	}

	var want []string
	for round := range 3 {
		r.Exec(`SELECT fencepost.emit('t', 'k', ($1::int + n)::text, '0') FROM generate_series(1, 3000) n`, round*3000)
		for n := range 3000 {
			want = append(want, strconv.Itoa(round*3000+n+1))
		}
		workers[round%2].Kill()
		workers[round%2] = r.Launch()
	}
	r.Sync()
	if err := late.Commit(ctx); err != nil {
		t.Fatal(err)
	}
	r.Sync()
	if got := eventTexts(r, "type"); !slices.Equal(got, append(want, "late")) {
		t.Errorf("got %d events, want %d in order and then the late one", len(got), len(want))
	}
	if r.Redis.Exists(ctx, "plain:7").Val() != 0 || r.Fence("room", "7").Generation == 0 {
		t.Error("the event's rule or the invalidation did not run")
	}
	testenv.Eventually(t, "the rows are marked", func() bool {
		waiting, _, err := delivery.Backlog(ctx, r.Pool, "fencepost")
		return err == nil && waiting == 0
	})

	// Nothing watches the table in this mode, so the patrol is what finds a raw write.
	r.Exec(`INSERT INTO rooms VALUES (1, 1)`)
	r.MustRun("repair", "patrol", "--seed")
	r.Exec(`UPDATE rooms SET version = 2`)
	r.MustRun("repair", "patrol")
	if got := r.Fence("room", "1").Version.N; got != 2 {
		t.Errorf("the patrol left the fence at %d", got)
	}
}
