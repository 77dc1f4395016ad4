package localenv_test

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestPostgresCrashesRewindsAndFreezes(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testenv.Postgres(t, localenv.PostgresOptions{})
	pool := testenv.Pool(t, server.URL("postgres"))
	expectRows := func(want int) {
		t.Helper()
		pool.Reset()
		if got := testenv.Value[int](t, pool, "SELECT count(*) FROM t"); got != want {
			t.Fatalf("%d rows, want %d", got, want)
		}
	}
	testenv.Exec(t, pool, "CREATE TABLE t AS SELECT 1 AS n")
	snapshot, err := server.Snapshot(ctx)
	must(t, err)
	expectRows(1)
	testenv.Exec(t, pool, "INSERT INTO t VALUES (2)")
	must(t, server.Crash())
	must(t, server.Start(ctx))
	expectRows(2)
	if !strings.Contains(server.Log(), "automatic recovery") {
		t.Error("the crash led to no recovery")
	}
	must(t, server.Restore(ctx, snapshot))
	expectRows(1)

	conn, err := pgx.Connect(ctx, server.URL("postgres"))
	must(t, err)
	defer conn.Close(ctx)
	must(t, server.Freeze())
	testenv.Eventually(t, "an open session to stop answering", func() bool {
		brief, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
		defer cancel()
		return conn.Ping(brief) != nil
	})
	must(t, server.Thaw())
	expectRows(1)
	must(t, server.Close())
	if _, err := os.Stat(server.Dir()); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the data directory remains: %v", err)
	}
}

func TestStandbyFollowsAndIsPromoted(t *testing.T) {
	t.Parallel()
	primary := testenv.Postgres(t, localenv.PostgresOptions{})
	source := testenv.Pool(t, primary.URL("postgres"))
	testenv.Exec(t, source, "CREATE TABLE t AS SELECT 1 AS n")
	standby, err := primary.Standby(t.Context(), nil)
	must(t, err)
	defer standby.Close()
	testenv.Exec(t, source, "INSERT INTO t VALUES (2)")
	replica := testenv.Pool(t, standby.URL("postgres"))
	testenv.Eventually(t, "the row to replicate", func() bool { return testenv.Value[int](t, replica, "SELECT count(*) FROM t") == 2 })
	must(t, primary.Crash())
	must(t, standby.Promote(t.Context()))
	testenv.Exec(t, replica, "INSERT INTO t VALUES (3)")
}

func TestRedisRestartsFromItsLastSave(t *testing.T) {
	ctx, server := t.Context(), testenv.Redis(t)
	client := testenv.RedisClient(t, server)
	must(t, errors.Join(client.Set(ctx, "k", "saved", 0).Err(), client.Save(ctx).Err(), client.Set(ctx, "k", "lost", 0).Err()))
	server.Kill()
	must(t, server.Start(ctx))
	if got, err := client.Get(ctx, "k").Result(); got != "saved" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestAFailedStartShowsTheServersOutput(t *testing.T) {
	_, err := localenv.StartRedis(t.Context(), localenv.RedisOptions{Args: []string{"--no-such-option", "1"}})
	if err == nil || !strings.Contains(err.Error(), "no-such-option") {
		t.Errorf("got %v", err)
	}
}

func TestAWrongBinDirectoryIsNotIgnored(t *testing.T) {
	t.Setenv(localenv.BinEnv, t.TempDir())
	if _, err := localenv.PostgresBin(); err == nil || !strings.Contains(err.Error(), localenv.BinEnv) {
		t.Errorf("got %v", err)
	}
}

func TestProcessGetsOnlyTheSettingsItIsGiven(t *testing.T) {
	t.Setenv("FENCEPOST_REDIS_URL", "inherited")
	p := testenv.Process(t, "sh", []string{"-c", `echo "$FENCEPOST_REDIS_URL/$FENCEPOST_LOG_LEVEL"; exit 3`}, "FENCEPOST_LOG_LEVEL=given")
	if err := p.Wait(t.Context()); err == nil || p.ExitCode() != 3 || p.Output() != "/given\n" {
		t.Errorf("status %d, output %q, error %v", p.ExitCode(), p.Output(), err)
	}
}

func TestPgbenchRuns(t *testing.T) {
	pgbench, err := localenv.Tool("pgbench")
	must(t, err)
	must(t, testenv.Process(t, pgbench, []string{"--version"}).Wait(t.Context()))
}
