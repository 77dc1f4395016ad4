package main

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

const (
	roomConfig   = "domains: [{name: room, table: rooms, key: [id], version: version}]\n"
	tokenCounter = "fencepost:{locks}:counter"
)

func slots(t *testing.T, r *rig.Rig) int {
	return testenv.Value[int](t, r.Pool, `SELECT count(*) FROM pg_replication_slots WHERE database = current_database() AND NOT temporary`)
}

func hasSchema(t *testing.T, r *rig.Rig) bool {
	return testenv.Value[bool](t, r.Pool, `SELECT to_regnamespace('fencepost') IS NOT NULL`)
}

// armed reports whether Redis still has the first shard's record.
func armed(t *testing.T, r *rig.Rig) bool {
	return r.Redis.Exists(t.Context(), r.Store.Record(0)).Val() == 1
}

func expectNothingLeft(t *testing.T, r *rig.Rig) {
	t.Helper()
	keys, err := r.Redis.Keys(t.Context(), "fencepost:{*").Result()
	keys = slices.DeleteFunc(keys, func(key string) bool { return key == tokenCounter })
	publications := testenv.Value[int](t, r.Pool, `SELECT count(*) FROM pg_publication`)
	if err != nil || len(keys)+publications+slots(t, r) > 0 || hasSchema(t, r) {
		t.Errorf("left: keys %v (%v), %d publications, %d slots, schema %t", keys, err, publications, slots(t, r), hasSchema(t, r))
	}
}

func expectTeardown(t *testing.T, r *rig.Rig, flags string, code int, texts ...string) {
	t.Helper()
	result := r.Run("cdcworker", strings.Fields("teardown "+flags)...)
	if result.Code != code || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(result.Stdout+result.Stderr, text) }) {
		t.Fatalf("teardown %s: want status %d and %q, got %+v", flags, code, texts, result)
	}
}

func stop(t *testing.T, r *rig.Rig, w *rig.Worker) {
	t.Helper()
	w.Stop()
	testenv.Eventually(t, "the worker's connections have ended", func() bool {
		return testenv.Value[bool](t, r.Pool, `
			SELECT NOT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'fencepost%')`)
	})
}

func setUp(t *testing.T, schema string) *rig.Rig {
	r := rig.New(t, rig.Options{Schema: shop + schema, Config: roomConfig})
	r.Setup()
	return r
}

func TestTeardownLeavesClientsFailingClosed(t *testing.T) {
	t.Parallel()
	ctx, r := t.Context(), rig.New(t, rig.Options{Schema: shop, Config: roomConfig, Shards: 2})
	w := r.Start()
	coordinator, err := fence.Connect(ctx, r.Pool, r.Redis, fence.Options{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer coordinator.Close()
	loads := 0
	names, err := cache.New(coordinator, cache.Options[int, string]{Domain: "room", Load: func(ctx context.Context, id int) (name string, version int64, err error) {
		loads++
		err = r.Pool.QueryRow(ctx, `SELECT name, version FROM rooms WHERE id = $1`, id).Scan(&name, &version)
		return name, version, err
	}})
	if err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "a read is a hit", func() bool {
		before := loads
		_, err := names.Get(ctx, 1)
		return err == nil && loads == before
	})
	r.Redis.MSet(ctx, tokenCounter, 7, "fencepost:mine", 1, "fencepost:2:{0}:shard", 1)

	expectTeardown(t, r, "--yes --force", 1, "a worker is leading")
	r.Exec(`SELECT fencepost.emit('t', 'k', 'delivered', '{}')`)
	testenv.Eventually(t, "the event is delivered", func() bool {
		return testenv.Value[bool](t, r.Pool, `SELECT bool_and(delivered_at IS NOT NULL) FROM fencepost.outbox`)
	})
	stop(t, r, w)
	r.Exec(`SELECT fencepost.emit('t', 'k', 'waiting', '{}') FROM generate_series(1, 3)`)
	expectTeardown(t, r, "", 2, "slot "+r.Slot+"\n", "publication fencepost_outbox", "3 undelivered outbox rows", "1 event)", "--yes")
	if slots(t, r) == 0 || !hasSchema(t, r) || !armed(t, r) {
		t.Fatal("something went without --yes")
	}
	expectTeardown(t, r, "--yes", 0, "Removed.")

	for _, want := range []string{"green", "red", "white"} {
		r.Exec(`UPDATE rooms SET name = $1`, want)
		if got, err := names.Get(ctx, 1); got != want || err != nil {
			t.Errorf("read %q, %v after teardown; want %q", got, err, want)
		}
	}
	if _, err := names.Write(ctx, 1, func(context.Context, pgx.Tx, int64) (string, error) { return "black", nil }); err == nil {
		t.Error("a fenced write succeeded after teardown")
	}
	expectNothingLeft(t, r)
	if kept := r.Redis.Exists(ctx, tokenCounter, "fencepost:mine", "fencepost:2:{0}:shard").Val(); kept != 3 {
		t.Errorf("%d of the 3 keys that must stay are left", kept)
	}
	expectTeardown(t, r, "--yes", 0, "nothing to remove")
}

func TestTeardownSparesWhatIsNotItsOwn(t *testing.T) {
	t.Parallel()
	r := setUp(t, `CREATE PUBLICATION fencepost FOR TABLE rooms`)
	for _, user := range []struct{ create, named, drop string }{
		{`CREATE VIEW backlog AS SELECT id FROM fencepost.outbox`, "view backlog", `DROP VIEW backlog`},
		{`CREATE TABLE fencepost.notes (id int)`, "fencepost.notes", `DROP TABLE fencepost.notes`},
		{`CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM fencepost.invalidate_all(''room''); RETURN NULL; END'`,
			"touch()", `DROP FUNCTION touch`},
	} {
		r.Exec(user.create)
		expectTeardown(t, r, "--yes", 1, user.named)
		if slots(t, r) == 0 || !armed(t, r) {
			t.Fatalf("teardown refused over %s only halfway", user.named)
		}
		r.Exec(user.drop)
	}
	expectTeardown(t, r, "--yes", 0, "publication fencepost, which Fencepost did not create")
	r.Exec(`DROP PUBLICATION fencepost`)
	expectNothingLeft(t, r)
}

func TestTeardownDropsTheSlotsWithoutRedis(t *testing.T) {
	t.Parallel()
	r := setUp(t, "")
	proxy := testenv.Proxy(t, r.RedisServer.Addr())
	proxy.Cut()
	r.Env = append(r.Env, "FENCEPOST_REDIS_URL="+proxy.URL(r.RedisURL))
	expectTeardown(t, r, "--yes", 1, "the keys in Redis were left", "--force")
	if slots(t, r) > 0 || hasSchema(t, r) {
		t.Error("PostgreSQL was not cleared")
	}
	r.Env = r.Env[:len(r.Env)-1]
	expectTeardown(t, r, "--yes --force", 0)
	expectNothingLeft(t, r)
}

func TestTeardownLeavesAnotherDatabasesPrefix(t *testing.T) {
	t.Parallel()
	first := setUp(t, "")
	second := rig.New(t, rig.Options{RedisURL: first.RedisURL})
	expectTeardown(t, second, "--yes", 1, "belongs to another deployment")
	if !armed(t, first) {
		t.Fatal("the prefix was cleared without --force")
	}
	expectTeardown(t, second, "--yes --force", 0)
	if armed(t, first) || slots(t, first) == 0 {
		t.Error("--force must clear the prefix, and nothing in the other database")
	}
}

func TestTeardownOfOneDeploymentAmongTwo(t *testing.T) {
	t.Parallel()
	first := setUp(t, "")
	first.Env = append(first.Env, "FENCEPOST_REDIS_PREFIX=typo")
	expectTeardown(t, first, "--yes", 1, `belong to the one with "fencepost"`)
	first.Env = first.Env[:len(first.Env)-1]

	second := rig.New(t, rig.Options{PostgresURL: first.PostgresURL, RedisURL: testenv.Cluster(t, 2, 0).URL(), RedisMode: "cluster", Shards: 4,
		Config: "redis: {prefix: second}\npostgres: {publication: second}\noutbox: {mode: poll}\ndomains: [{name: report}]"})
	w := second.Start()
	testenv.Eventually(t, "a job has run", func() bool { return testenv.Value[bool](t, first.Pool, `SELECT count(*) > 0 FROM fencepost.river_job`) })
	expectTeardown(t, second, "--yes", 1, "a worker is leading")
	stop(t, second, w)
	second.Exec(`SELECT fencepost.invalidate_all('report'), fencepost.invalidate_all('room')`)
	expectTeardown(t, second, "--yes", 0, "this deployment's rows", "1 undelivered outbox row,")
	left := testenv.Value[string](t, first.Pool, `
		SELECT string_agg(prefix, ' ') FROM (SELECT prefix FROM fencepost.deployments UNION ALL SELECT prefix FROM fencepost.outbox
			UNION ALL SELECT prefix FROM fencepost.incarnation UNION ALL SELECT queue FROM fencepost.river_job UNION ALL SELECT name FROM fencepost.river_queue) r`)
	if left != "fencepost fencepost fencepost" || slots(t, first) != 1 {
		t.Errorf("left rows of %q and %d slots", left, slots(t, first))
	}
	expectTeardown(t, second, "--yes", 0, "nothing to remove")
	expectTeardown(t, first, "--yes", 0)
	expectNothingLeft(t, first)
}
