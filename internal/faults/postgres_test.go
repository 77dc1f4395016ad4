package faults

import (
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestPostgresRestartsThenCrashes(t *testing.T) {
	t.Parallel()
	s, server := newPrivateSite(t, nil, rig.Options{Shards: 2, Config: roomsConfig + roomsRule})
	w := s.Start()
	for range 2 {
		s.round()
		s.settle()
		s.round()
		s.restart(server)
	}
	s.round()
	s.expectExact()
	s.expectNoReset()

	s.round()
	s.plantKey("plain:99")
	s.must(server.Crash())
	s.must(server.Start(t.Context()))
	s.Pool.Reset()
	s.round()
	s.expectExact()
	s.expectReset()
	s.awaitKeyGone("plain:99")
	if n := w.Metric(`fencepost_resets_total{reason="postgres_recovered"}`); n != 1 {
		t.Errorf("%v resets for one crash", n)
	}
}

// failoverSite has a worker whose URL names a primary and its standby.
func failoverSite(t *testing.T, syncSlots bool) (s *site, w *rig.Worker, primary, standby *localenv.Postgres) {
	t.Helper()
	s, primary = newPrivateSite(t, nil, rig.Options{Shards: 2})
	settings := map[string]string{}
	if syncSlots && s.hasFailoverSlots() {
		settings["sync_replication_slots"] = "on"
	}
	standby, err := primary.Standby(t.Context(), settings)
	s.must(err)
	t.Cleanup(func() { s.must(standby.Close()) })
	w = s.Start("FENCEPOST_POSTGRES_URL=postgres://postgres@" + primary.Addr() + "," + standby.Addr() +
		"/postgres?sslmode=disable&target_session_attrs=read-write")
	s.round()
	s.settle()
	return s, w, primary, standby
}

func (s *site) hasFailoverSlots() bool {
	return testenv.Value[bool](s.t, s.Pool, `SELECT current_setting('server_version_num')::int >= 170000`)
}

func (s *site) awaitStandby() {
	s.t.Helper()
	s.awaitSQL(`SELECT EXISTS (SELECT FROM pg_stat_replication WHERE application_name LIKE 'standby%' AND replay_lsn >= $1::text::pg_lsn)`,
		testenv.Value[string](s.t, s.Pool, `SELECT pg_current_wal_lsn()::text`))
}

// The standby lacks the last commits, which Redis and the caches already have.
func TestFailoverToALaggingStandby(t *testing.T) {
	t.Parallel()
	s, w, primary, standby := failoverSite(t, false)
	s.awaitStandby()
	s.must(standby.Stop(t.Context()))
	s.round()
	s.settle()
	s.roomReader().warm(1, "2")
	s.must(primary.Crash())
	s.must(standby.Start(t.Context()))
	s.must(standby.Promote(t.Context()))

	s.Pool = testenv.Pool(t, standby.URL("postgres"))
	s.expectReset()
	s.roomReader().warm(1, "1")
	s.round()
	s.Sync()
	s.expectChanges(everyRoom("1 2 2"))
	s.expectEvents(everyRoom("1 2 2"))
	s.expectReset()
	if gaps := s.gaps(); len(gaps) != 1 || gaps[0].From > gaps[0].To {
		t.Fatalf("the gaps are %v", gaps)
	}
	w.AwaitReady()
}

// From PostgreSQL 17 on the slot follows the primary. Before that only the outbox does.
func TestFailoverWithUndeliveredCommits(t *testing.T) {
	t.Parallel()
	s, w, primary, standby := failoverSite(t, true)
	keepsSlot, next := s.hasFailoverSlots(), testenv.Pool(t, standby.URL("postgres"))
	if keepsSlot {
		s.Exec(`ALTER SYSTEM SET synchronized_standby_slots = '` + testenv.Value[string](t, next, `SHOW primary_slot_name`) + `'`)
		s.Exec(`SELECT pg_reload_conf()`)
		s.await("the standby has the slot", func() bool {
			s.Exec(`SELECT pg_log_standby_snapshot()`)
			return testenv.Value[bool](t, next, `SELECT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = $1 AND synced AND NOT temporary)`, s.Slot)
		})
	}
	s.must(s.RedisServer.Freeze())
	s.awaitUnready(w, "reconnecting")
	from := s.walEnd()
	s.round()
	to := s.walEnd()
	s.awaitStandby()
	s.must(primary.Crash())
	s.must(standby.Promote(t.Context()))
	s.must(s.RedisServer.Thaw())

	s.Pool = next
	s.Sync()
	s.round()
	s.Sync()
	s.expectReset()
	if keepsSlot {
		s.expectExact()
		return
	}
	s.expectEvents(everyRoom("1 2 3"))
	s.expectChanges(everyRoom("1 3"))
	s.expectGap(w, from, to, "the slot is gone")
}

// The restore keeps the system id, the timeline and the slot. Only the WAL itself gives it away.
func TestRestoreToAnEarlierPoint(t *testing.T) {
	t.Parallel()
	for name, grows := range map[string]bool{"WAL behind the checkpoint": false, "WAL grown past it": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, server := newPrivateSite(t, nil, rig.Options{Shards: 2})
			w := s.Start()
			s.round()
			s.settle()
			backup, err := server.Snapshot(t.Context())
			s.must(err)
			s.Pool.Reset()
			s.round()
			s.round()
			s.Exec(`SELECT pg_switch_wal()`)
			s.settle()
			rooms := s.roomReader()
			rooms.warm(1, "3")
			s.stop(w)

			s.must(server.Restore(t.Context(), backup))
			s.Pool.Reset()
			from := s.walEnd()
			s.round()
			to := s.walEnd()
			for grows && s.walEnd() <= s.applied() {
				s.Exec(`SELECT pg_logical_emit_message(true, 'filler', ''); SELECT pg_switch_wal()`)
			}
			w = s.Start()
			s.Sync()
			rooms.warm(1, "2")
			s.round()
			s.Sync()
			rooms.expect(1, "3")
			s.expectEvents(everyRoom("1 2 3 2 3"))
			s.expectChanges(everyRoom("1 2 3 3"))
			s.expectReset()
			s.expectGap(w, from, to, map[bool]string{false: "past the end of the WAL", true: "the WAL differed"}[grows])
		})
	}
}

// G5: commits must never wait for the worker.
func TestWorkerIsNeverASynchronousStandby(t *testing.T) {
	t.Parallel()
	s, _ := newPrivateSite(t, nil, rig.Options{})
	set := func(names string) {
		s.Exec(`ALTER SYSTEM SET synchronous_standby_names = '` + names + `'`)
		s.Exec(`SELECT pg_reload_conf()`)
		s.awaitSQL(`SELECT current_setting('synchronous_standby_names') = $1`, names)
	}
	set("*")
	s.refused("synchronous_standby_names")
	set("")
	w := s.Start()
	s.round()

	set("*")
	s.awaitUnready(w, "synchronous_standby_names")
	s.awaitSQL(`SELECT NOT EXISTS (SELECT FROM pg_stat_replication)`)
	set("")
	s.round()
	s.expectExact()
	s.expectNoReset()
}

// G3: a commit that waits for its standby is already in the stream of WAL, but no reader can see it.
func TestEntriesWaitUntilTheirRowIsVisible(t *testing.T) {
	t.Parallel()
	s, _ := newPrivateSite(t, map[string]string{"synchronous_standby_names": "nobody", "synchronous_commit": "local"}, rig.Options{})
	w := s.Start()
	tx := s.begin(`SET LOCAL synchronous_commit = on`)
	_, err := tx.Exec(t.Context(), stepSQL, 1)
	s.must(err)
	committed := make(chan error, 1)
	go func() { committed <- tx.Commit(t.Context()) }()
	w.AwaitLog("not visible yet")
	early := len(s.Events()) + len(s.Invalidations())
	s.Exec(`SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'`)
	s.must(<-committed)
	if early > 0 {
		t.Errorf("%d entries came before their row", early)
	}
	s.expectExact()
}
