package faults

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// missRound delivers one round, stops the worker, and commits another between from and to.
func (s *site) missRound() (from, to xact.LSN) {
	s.t.Helper()
	w := s.Start()
	s.round()
	s.settle()
	s.stop(w)
	from = s.walEnd()
	s.round()
	return from, s.walEnd()
}

// expectRoundLost wants the missed round's events from the outbox, and the rest of it reported.
func (s *site) expectRoundLost(w *rig.Worker, from, to xact.LSN, reason string) {
	s.t.Helper()
	s.Sync()
	s.awaitSQL(`SELECT bool_and(delivered_at IS NOT NULL) FROM fencepost.outbox`)
	s.round()
	s.Sync()
	s.expectEvents(everyRoom("1 2 3"))
	s.expectChanges(everyRoom("1 3"))
	s.expectReset()
	s.expectGap(w, from, to, reason)
}

func (s *site) writeWALSegment() {
	s.t.Helper()
	s.Exec(`SELECT pg_logical_emit_message(true, 'filler', ''); SELECT pg_switch_wal()`)
}

func TestSlotIsDropped(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 2, Config: roomsConfig + "rules: [{table: rooms, ops: [update], delete: ['plain:<id>']}]"})
	from, to := s.missRound()
	rooms := s.roomReader()
	s.Exec(`UPDATE rooms SET name = 'no bump'`)
	rooms.warm(1, "2")
	s.plantKey("plain:99")
	s.Exec(`SELECT pg_drop_replication_slot($1)`, s.Slot)
	generation := s.Fence("room", "1").Generation
	w := s.Start()
	if s.Fence("room", "1").Generation == generation {
		t.Error("a fence from before the gap still counts")
	}
	s.expectRoundLost(w, from, to, "the slot is gone")
	s.awaitKeyGone("plain:99")
}

func TestSlotIsAdvancedByHand(t *testing.T) {
	t.Parallel()
	advance := func(t *testing.T, config string) (s *site, w *rig.Worker, from, to xact.LSN) {
		t.Parallel()
		s = newSite(t, rig.Options{Shards: 2, Config: config})
		from, to = s.missRound()
		s.awaitSQL(`SELECT end_lsn >= $2::text::pg_lsn FROM pg_replication_slot_advance($1, $2::text::pg_lsn)`, s.Slot, to.String())
		return s, s.Start(), from, to
	}
	t.Run("with replay", func(t *testing.T) {
		s, _, _, _ := advance(t, roomsConfig)
		s.round()
		s.expectExact()
	})
	t.Run("without", func(t *testing.T) {
		s, w, from, to := advance(t, roomsConfig+noReplay)
		s.expectRoundLost(w, from, to, "older than the WAL")
	})
}

// Slot creation is the one step of recovery that a test can hold a worker in.
func TestKilledWhileSlotCreationIsBlocked(t *testing.T) {
	t.Parallel()
	s, _ := newPrivateSite(t, nil, rig.Options{Shards: 2})
	from, to := s.missRound()
	s.Exec(`SELECT pg_drop_replication_slot($1)`, s.Slot)
	tx := s.begin(`SELECT pg_current_xact_id()`)
	w := s.Launch()
	blocker := fmt.Sprintf("backend %d ", tx.Conn().PgConn().PID())
	w.AwaitLog(blocker)
	s.awaitUnready(w, blocker)
	w.Kill()

	// The dead worker's backend goes on to make the slot, which must not pass for the old one.
	s.must(tx.Commit(t.Context()))
	s.expectRoundLost(s.Start(), from, to, "cut short")
}

// Here the new epoch is on record, and Redis has heard nothing of it.
func TestKilledBeforeTheNewEpochReachesRedis(t *testing.T) {
	t.Parallel()
	s, _ := newPrivateSite(t, nil, rig.Options{Shards: 2})
	from, to := s.missRound()
	s.Exec(`SELECT pg_drop_replication_slot($1)`, s.Slot)
	tx := s.begin(`SELECT pg_current_xact_id()`)
	proxy := testenv.Proxy(t, s.RedisServer.Addr())
	killed := s.Launch("FENCEPOST_REDIS_URL=" + proxy.URL(s.RedisURL))
	killed.AwaitLog("creating the slot waits")
	proxy.DropRequests()
	s.must(tx.Commit(t.Context()))
	s.awaitSQL(`SELECT epoch = 2 FROM fencepost.deployments`)
	killed.Kill()
	s.Start()
	s.expectRoundLost(killed, from, to, "the slot is gone")
}

// G5: retained WAL is announced while Redis is down, which is when it grows, until the cap takes the slot.
func TestWALWarningAndInvalidatedSlot(t *testing.T) {
	t.Parallel()
	s, _ := newPrivateSite(t, map[string]string{"max_slot_wal_keep_size": "96MB"}, rig.Options{Config: roomsConfig + noReplay})
	proxy := testenv.Proxy(t, s.RedisServer.Addr())
	w := s.Start("FENCEPOST_REDIS_URL=" + proxy.URL(s.RedisURL))
	retained := func() float64 { return w.Metric(`fencepost_slot_retained_bytes{slot="` + s.Slot + `"}`) }
	headroom := func() float64 { return w.Metric(`fencepost_slot_headroom_bytes{slot="` + s.Slot + `"}`) }
	s.round()
	s.settle()
	s.await("the headroom is measured", func() bool { return headroom() > 64<<20 && !math.IsInf(headroom(), 1) })
	if strings.Contains(w.Output(), "retains a lot of WAL") {
		t.Fatal("a warning with nothing retained")
	}

	proxy.Cut()
	s.awaitUnready(w, "reconnecting")
	s.awaitSlotsIdle()
	from := s.walEnd()
	s.round()
	to := s.walEnd()
	for range 4 {
		s.writeWALSegment()
	}
	w.AwaitLog("retains a lot of WAL")
	s.await("the metrics show it", func() bool {
		return retained() > 48<<20 && headroom() > 0 && headroom() <= 48<<20 && w.Metric("fencepost_lag_bytes") > 48<<20
	})

	for range 5 {
		s.writeWALSegment()
	}
	s.Exec(`CHECKPOINT`)
	s.await("the slot is lost", func() bool { return headroom() == 0 })
	s.must(proxy.Restore())
	s.expectRoundLost(w, from, to, "invalidated")
}

func TestQuietTablesDoNotPinWAL(t *testing.T) {
	t.Parallel()
	s, server := newPrivateSite(t, nil, rig.Options{Config: roomsConfig + noReplay})
	s.Start()
	s.Exec(`CREATE DATABASE busy`)
	testenv.Exec(t, testenv.Pool(t, server.URL("busy")), `CREATE TABLE noise AS SELECT generate_series(1, 50000)`)
	end := s.walEnd().String()
	s.await("the slot lets go of the other database's WAL", func() bool {
		// A slot restarts only at the records that checkpoints, and every 15 seconds the background writer, leave.
		s.Exec(`CHECKPOINT`)
		return testenv.Value[bool](t, s.Pool, `SELECT restart_lsn > $2::text::pg_lsn FROM pg_replication_slots WHERE slot_name = $1`, s.Slot, end)
	})
	if entries := s.Invalidations(); len(entries) > 0 {
		t.Errorf("heartbeats became entries: %v", entries)
	}
}
