package cache_test

import (
	"net/url"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/fence"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// Each test here is one way to a stale read, and fails if the rule that closes it is dropped.

func TestG1ReservationOutlivesItsLeaseWhileTheTransactionIsOpen(t *testing.T) {
	t.Parallel()
	s := ct.New(t, rig.Options{Config: ct.Config + "fence: {lease: 1s}"})
	writer, reader := s.Node(), s.Node()
	reader.Warm(1, "old")
	tx, _ := writer.Open(1, "new")
	testenv.Eventually(t, "the lease has ended", func() bool {
		shards, err := s.Store.Progress(t.Context())
		return err == nil && shards[0].Overdue == 1
	})
	s.MustRun("repair", "sweep")
	reader.Sees(1, "old")

	ct.Must(t, tx.Commit(t.Context())) // and the writer dies
	reader.Sees(1, "new")
	reader.Warm(1, "new")
}

func TestG1ReservationIsKeptWhenCommitIsUnknown(t *testing.T) {
	s := ct.Plain(t)
	address, err := url.Parse(s.PostgresURL)
	ct.Must(t, err)
	proxy := testenv.Proxy(t, address.Host)
	writer := s.NodeWith(ct.NodeOptions{Pool: testenv.Pool(t, proxy.URL(s.PostgresURL)), Timeout: 5 * time.Second})
	reader := s.Node()
	reader.Warm(1, "old")

	// COMMIT has arrived, and is held up in a deferred trigger, when the connection breaks.
	s.Exec(`CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS $$
		BEGIN
			LOOP
				BEGIN
					PERFORM pg_advisory_xact_lock(7);
					RETURN NULL;
				EXCEPTION WHEN query_canceled THEN
				END;
			END LOOP;
		END $$;
		CREATE CONSTRAINT TRIGGER stall AFTER UPDATE ON rooms INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stall()`)
	blocker, err := s.Pool.Begin(t.Context())
	ct.Must(t, err)
	defer func() { _ = blocker.Rollback(t.Context()) }()
	_, err = blocker.Exec(t.Context(), `SELECT pg_advisory_xact_lock(7)`)
	ct.Must(t, err)
	result := make(chan error, 1)
	go func() { result <- writer.Rename(t.Context(), 1, "new") }()
	awaitBackend(t, s, "advisory")
	proxy.Cut()
	ct.Is(t, <-result, fence.ErrCommitUnknown)
	reader.Sees(1, "old")

	ct.Must(t, blocker.Rollback(t.Context()))
	testenv.Eventually(t, "COMMIT lands", func() bool { return s.Name(1) == "new" })
	reader.Sees(1, "new")
	reader.Warm(1, "new")
}

func awaitBackend(t *testing.T, s *ct.Site, event string) {
	t.Helper()
	testenv.Eventually(t, "a backend waits for "+event, func() bool {
		return testenv.Value[bool](t, s.Pool, `SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = $1`, event)
	})
}

func TestG2WritesThatDoNotRaiseTheVersionAreSeen(t *testing.T) {
	s := ct.Plain(t)
	s.Work()
	n := s.Node()
	for _, step := range []struct{ sql, name string }{
		{`UPDATE rooms SET name = 'bumped', version = 5 WHERE id = 1`, "bumped"},
		{`UPDATE rooms SET name = 'no bump' WHERE id = 1`, "no bump"},
		{`DELETE FROM rooms WHERE id = 1; INSERT INTO rooms (id, name) VALUES (1, 'again')`, "again"},
		{`TRUNCATE rooms; INSERT INTO rooms (id, name) VALUES (1, 'truncated')`, "truncated"},
	} {
		s.Exec(step.sql)
		s.Sync()
		n.Warm(1, step.name)
	}
}

func TestG2WorkerWaitsUntilACommitIsVisible(t *testing.T) {
	t.Parallel()
	server := testenv.Postgres(t, localenv.PostgresOptions{Settings: map[string]string{
		"synchronous_standby_names": "nobody", "synchronous_commit": "local",
	}})
	s := ct.New(t, rig.Options{PostgresURL: server.URL("postgres")})
	s.Work()
	n := s.Node()
	n.Warm(1, "old")

	result := make(chan error, 1)
	go func() {
		_, err := s.Pool.Exec(t.Context(), `BEGIN; SET LOCAL synchronous_commit = on; UPDATE rooms SET name = 'new' WHERE id = 1; COMMIT`)
		result <- err
	}()
	awaitBackend(t, s, "SyncRep")
	// Two more heartbeats, a second apart, give a worker that does not wait the time to apply the commit.
	for range 2 {
		written := testenv.Value[string](t, s.Pool, `SELECT pg_current_wal_insert_lsn()::text`)
		testenv.Eventually(t, "the worker is sent more", func() bool {
			return testenv.Value[bool](t, s.Pool, `SELECT coalesce(bool_or(sent_lsn > $1::pg_lsn), false) FROM pg_stat_replication`, written)
		})
	}
	n.Sees(1, "old")

	s.Exec(`SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'`)
	ct.Must(t, <-result)
	s.Sync()
	n.Sees(1, "new")
}

func TestG2GenerationIsTakenBeforeTheLoad(t *testing.T) {
	s := ct.Plain(t)
	s.Work()
	slow, other := s.Node(), s.Node()
	slow.Warm(2, "old")
	finish := slow.SlowGet(t.Context(), 1)
	s.Exec(`UPDATE rooms SET name = 'new' WHERE id = 1`)
	s.Sync()
	name, err := finish()
	ct.Must(t, err)
	ct.Equal(t, "the read that overlapped the write", name, "old")

	slow.Sees(1, "new")
	other.Sees(1, "new")
}

func TestG4ReadsHoldOffUntilWritersWithLostReservationsHaveEnded(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*testing.T, *ct.Site){
		"flush":   func(t *testing.T, s *ct.Site) { ct.Must(t, s.Redis.FlushAll(t.Context()).Err()) },
		"restart": restartRedis,
	} {
		t.Run(name, func(t *testing.T) {
			s := ct.Plain(t)
			writer, reader := s.Node(), s.Node()
			reader.Warm(1, "old")
			ct.Must(t, s.Redis.Save(t.Context()).Err())
			tx, _ := writer.Open(1, "new")
			lose(t, s)

			// Recovery asks for the open writers once, and again only because it waits for one.
			asked := map[string]bool{}
			testenv.Eventually(t, "recovery waits for the writer", func() bool {
				ct.Equal(t, "a hit while the writer is open", reader.Sees(1, "old"), false)
				asked[testenv.Value[string](t, s.Pool, `SELECT coalesce(max(query_start)::text, '') FROM pg_stat_activity
					WHERE datname = current_database() AND query LIKE '%FROM pg_locks%' AND pid <> pg_backend_pid()`)] = true
				return len(asked) > 4
			})
			ct.Must(t, tx.Commit(t.Context())) // and the writer dies
			reader.Sees(1, "new")
			reader.Warm(1, "new")
		})
	}
}

// restartRedis takes Redis back to its last SAVE.
func restartRedis(t *testing.T, s *ct.Site) {
	t.Helper()
	s.RedisServer.Kill()
	ct.Must(t, s.RedisServer.Start(t.Context()))
}

func TestG4SeenIsForgottenBelowAFloor(t *testing.T) {
	s := ct.Plain(t)
	worker, n := s.Work(), s.Node()
	s.Exec(`UPDATE rooms SET name = 'two', version = 2 WHERE id = 1`)
	s.Sync()
	ct.Must(t, s.Redis.Save(t.Context()).Err())
	s.Exec(`UPDATE rooms SET name = 'three', version = 3 WHERE id = 1`)
	s.Sync()
	// With that acknowledged and no replay slot, the worker will never see version 3 arrive again.
	written := testenv.Value[string](t, s.Pool, `SELECT pg_current_wal_insert_lsn()::text`)
	testenv.Eventually(t, "the slot has moved on", func() bool {
		return testenv.Value[bool](t, s.Pool, `SELECT confirmed_flush_lsn >= $1::pg_lsn FROM pg_replication_slots WHERE slot_name = $2`, written, s.Slot)
	})
	worker.Stop()
	restartRedis(t, s)
	s.Work()
	n.Warm(1, "three")

	s.Exec(`UPDATE rooms SET name = 'no bump' WHERE id = 1`)
	s.Sync()
	n.Sees(1, "no bump")
}
