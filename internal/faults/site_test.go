package faults

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

const (
	roomsSchema = `CREATE TABLE rooms (id int PRIMARY KEY, name text NOT NULL DEFAULT '', version bigint NOT NULL);`
	roomsConfig = "domains:\n  - {name: room, table: rooms, key: [id], version: version}\n"
	roomsRule   = "rules:\n  - {name: plain, table: rooms, delete: ['plain:<id>']}\n"
	noReplay    = "replay: {window: 0}\n"
	// A step is one commit that gives a room its next version, and emits an event that says so.
	stepSQL = `
		WITH r AS (INSERT INTO rooms (id, version) VALUES ($1, 1) ON CONFLICT (id) DO UPDATE SET version = rooms.version + 1 RETURNING *)
		SELECT fencepost.emit('room', id::text, 'changed', to_jsonb(version)) FROM r`
	roomCount = 8
)

// site is a deployment with the table rooms. Since only steps write to it, the table alone says
// what the streams must hold: every version of every room, once and in order.
type site struct {
	*rig.Rig
	t *testing.T
}

func newSite(t *testing.T, o rig.Options) *site {
	t.Helper()
	o.Schema, o.Config = cmp.Or(o.Schema, roomsSchema), cmp.Or(o.Config, roomsConfig)
	return &site{Rig: rig.New(t, o), t: t}
}

// newPrivateSite is for faults that hit a whole PostgreSQL server.
func newPrivateSite(t *testing.T, settings map[string]string, o rig.Options) (*site, *localenv.Postgres) {
	t.Helper()
	server := testenv.Postgres(t, localenv.PostgresOptions{Settings: settings})
	o.PostgresURL = server.URL("postgres")
	return newSite(t, o), server
}

func (s *site) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) await(what string, cond func() bool) {
	s.t.Helper()
	testenv.Eventually(s.t, what, cond)
}

func (s *site) awaitSQL(query string, args ...any) {
	s.t.Helper()
	s.await(query, func() (holds bool) {
		return s.Pool.QueryRow(s.t.Context(), query, args...).Scan(&holds) == nil && holds
	})
}

// round takes one step for each room.
func (s *site) round() {
	s.t.Helper()
	for id := range roomCount {
		s.Exec(stepSQL, id)
	}
}

// load takes steps until the function that it returns is called.
func (s *site) load() (stop func()) {
	quit, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		for n := range 20_000 {
			select {
			case <-quit:
				return
			default:
			}
			if _, err := s.Pool.Exec(context.Background(), stepSQL+", pg_sleep(0.01)", n%roomCount); err != nil {
				s.t.Errorf("G5: a write failed: %v", err)
				return
			}
		}
	}()
	stop = func() {
		select {
		case <-quit:
		default:
			close(quit)
		}
		<-done
	}
	s.t.Cleanup(stop)
	return stop
}

// awaitFlow waits until steps taken from now on arrive.
func (s *site) awaitFlow() {
	s.t.Helper()
	s.awaitSQL(`SELECT coalesce(sum(version), 0) > $1 + 10 FROM rooms`, testenv.Value[int64](s.t, s.Pool, `SELECT coalesce(sum(version), 0)::int8 FROM rooms`))
	s.Sync()
}

// settle waits until everything is applied and acknowledged, and every shard serves reads.
func (s *site) settle() {
	s.t.Helper()
	s.Sync()
	s.awaitSQL(`SELECT confirmed_flush_lsn >= $2::text::pg_lsn FROM pg_replication_slots WHERE slot_name = $1`, s.Slot, s.applied().String())
	s.await("the shards are armed", func() bool {
		shards, err := s.Store.Progress(s.t.Context())
		return err == nil && !slices.ContainsFunc(shards, func(p store.Progress) bool { return p.Distrust != nil })
	})
}

func (s *site) applied() xact.LSN {
	s.t.Helper()
	shards, err := s.Store.Progress(s.t.Context())
	s.must(err)
	return store.Applied(shards, shards[0].Epoch)
}

func (s *site) confirmed() xact.LSN {
	s.t.Helper()
	return testenv.Value[xact.LSN](s.t, s.Pool, `SELECT confirmed_flush_lsn::text FROM pg_replication_slots WHERE slot_name = $1`, s.Slot)
}

func (s *site) walEnd() xact.LSN {
	s.t.Helper()
	return testenv.Value[xact.LSN](s.t, s.Pool, `SELECT pg_current_wal_insert_lsn()::text`)
}

// stop ends a worker, and waits until PostgreSQL has noticed.
func (s *site) stop(w *rig.Worker) {
	s.t.Helper()
	w.Stop()
	s.awaitSlotsIdle()
}

func (s *site) awaitSlotsIdle() {
	s.t.Helper()
	s.awaitSQL(`SELECT NOT EXISTS (SELECT FROM pg_replication_slots WHERE database = current_database() AND active)`)
}

func (s *site) awaitUnready(w *rig.Worker, reason string) {
	s.t.Helper()
	s.await("/readyz fails, and it or the log says "+strconv.Quote(reason), func() bool {
		status, body := w.Get("/readyz")
		return status == http.StatusServiceUnavailable && strings.Contains(body+w.Output(), reason)
	})
}

// refused expects `cdcworker run` to end by itself, and to say why.
func (s *site) refused(reason string, env ...string) {
	s.t.Helper()
	w := s.Launch(env...)
	s.await("the worker refuses to start", w.Exited)
	if w.ExitCode() != 1 || !strings.Contains(w.Output(), reason) {
		s.t.Fatalf("exit %d, want 1 and %q:\n%s", w.ExitCode(), reason, w.Output())
	}
}

// begin opens a transaction that has run sql. It is rolled back when the test ends.
func (s *site) begin(sql string, args ...any) pgx.Tx {
	s.t.Helper()
	tx, err := s.Pool.Begin(s.t.Context())
	s.must(err)
	s.t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	_, err = tx.Exec(s.t.Context(), sql, args...)
	s.must(err)
	return tx
}

func (s *site) plantKey(key string) {
	s.t.Helper()
	s.must(s.Redis.Set(s.t.Context(), key, "cached", 0).Err())
}

func (s *site) awaitKeyGone(key string) {
	s.t.Helper()
	s.await(fmt.Sprintf("a rule deletes %s", key), func() bool {
		n, err := s.Redis.Exists(s.t.Context(), key).Result()
		return err == nil && n == 0
	})
}
