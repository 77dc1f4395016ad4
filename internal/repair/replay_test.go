package repair_test

import (
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

func (s *site) here() xact.LSN { return must(xact.InsertLSN(s.t.Context(), s.Pool)) }

// acknowledged waits until the live slot has let go of everything so far.
func (s *site) acknowledged() {
	lsn := s.here()
	testenv.Eventually(s.t, "an acknowledgement", func() bool { return s.slot(s.Slot).Confirmed >= lsn })
}

func TestReplayReturnsExactlyTheChangesInTheRange(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms, roomDomain+`rules: [{table: rooms, delete: ["plain:<id>"]}]`)
	ctx := t.Context()
	s.Exec(`INSERT INTO rooms VALUES (1), (2)`)
	s.Exec(`UPDATE rooms SET version = 2 WHERE id = 1; SELECT fencepost.emit('rooms', '1', 'renamed', '{}')`)
	s.Exec(`BEGIN; INSERT INTO rooms VALUES (99); ROLLBACK`)
	s.Exec(`INSERT INTO rooms SELECT generate_series(100, 1300)`)
	s.Exec(`DELETE FROM rooms WHERE id = 2; SELECT fencepost.invalidate('room', '7')`)
	s.Exec(`UPDATE rooms SET version = 3 WHERE id = 1`)
	s.acknowledged()
	s.Exec(`CHECKPOINT`)
	fields := []string{"op", "key", "version", "lsn"}
	live, lsns := lines(s.Invalidations(), false, fields...), lines(s.Invalidations(), false, "lsn")
	first, last := len(live)-1205, len(live)-2
	s.reserve("room", time.Hour, "100")
	changed, reserved := s.Fence("room", "1"), s.Fence("room", "100")
	s.Redis.Set(ctx, "plain:1", "stale", 0)
	req := repair.ReplayRequest{From: lsns[first], To: lsns[last], DryRun: true}

	if report := must(s.Replay(ctx, req)); report.Changes != 1204 || report.EventsSkipped != 1 || s.Fence("room", "1").Raw != changed.Raw {
		t.Fatalf("dry run: %+v", report)
	}
	req.DryRun, req.Domains = false, []string{"room"}
	must(s.Replay(ctx, req))
	if got := lines(s.Invalidations(), true, fields...); !slices.Equal(got, live[first:last+1]) {
		t.Fatalf("replayed %d entries that are not the %d in the range", len(got), last+1-first)
	}
	if f := s.Fence("room", "1"); f.Generation == changed.Generation || f.Version != changed.Version {
		t.Errorf("the fence went from %+v to %+v", changed, f)
	}
	if p := s.Fence("room", "100").Pending; p == nil || *p != *reserved.Pending {
		t.Errorf("a live reservation became %+v", p)
	}
	if len(lines(s.Events(), true, "id")) != 0 || s.Redis.Exists(ctx, "plain:1").Val() != 1 {
		t.Error("events or rules ran unasked")
	}

	one := must(s.Replay(ctx, repair.ReplayRequest{From: req.From, To: req.From, Events: true}))
	if got := lines(s.Events(), true, "id", "lsn"); one.Changes != 1 || len(got) != 1 || !slices.Equal(got, lines(s.Events(), false, "id", "lsn")) {
		t.Errorf("%+v with events %v", one, got)
	}
	if s.Redis.Exists(ctx, "plain:1").Val() != 0 {
		t.Error("the rule did not run")
	}
	s.Exec(`UPDATE rooms SET version = 4 WHERE id = 1`)
	s.Sync()
	if got := lines(s.Invalidations(), false, fields...); len(got) != len(live)+1 {
		t.Errorf("the live stream went from %d to %d entries", len(live), len(got))
	}
}

func TestReplayByTimeEndsOnAnIdleDatabase(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms, roomDomain)
	ctx := t.Context()
	s.Exec(`INSERT INTO rooms VALUES (1)`)
	// Any delay before PostgreSQL reads its clock moves the cut later, into this pause.
	between := time.Now()
	s.Exec(`SELECT pg_sleep(8)`)
	s.Exec(`INSERT INTO rooms VALUES (2)`)
	s.acknowledged()
	s.worker.Stop()
	checkpoint := must(s.Store.Progress(ctx))[0].Checkpoint
	// The Repairer takes the domains from the database.
	s.Config.Domains = nil

	must(s.Replay(ctx, repair.ReplayRequest{Since: time.Since(between)}))
	if got := lines(s.Invalidations(), true, "key"); !slices.Equal(got, []string{"2"}) {
		t.Errorf("replayed %v", got)
	}
	if report := must(s.Replay(ctx, repair.ReplayRequest{From: s.here().String()})); !report.Empty {
		t.Errorf("%+v", report)
	}
	if now := must(s.Store.Progress(ctx))[0].Checkpoint; now != checkpoint {
		t.Errorf("the checkpoint moved from %+v to %+v", checkpoint, now)
	}
	if _, err := s.Replay(ctx, repair.ReplayRequest{Since: time.Hour}); !errors.Is(err, repair.ErrRefused) {
		t.Errorf("before the slot was made: %v", err)
	}
}

func TestStoppedReplayLeavesNoSlot(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms, roomDomain+`rules: [{table: rooms, delete_matching: ["plain:<id>:*"]}]`)
	from := s.here().String()
	s.Exec(`INSERT INTO rooms VALUES (1)`)
	s.acknowledged()
	s.worker.Stop()
	// The replay stalls where it queues the rule's task.
	stall := must(s.Pool.Begin(t.Context()))
	defer s.end(stall.Rollback)
	must(stall.Exec(t.Context(), `LOCK fencepost.rule_tasks`))
	slots := func() int {
		return s.count(`SELECT count(*) FROM pg_replication_slots WHERE database = current_database()`)
	}
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		replay := s.command("replay", "--from-lsn", from)
		testenv.Eventually(t, "the temporary slot", func() bool { return slots() == 3 })
		if _, err := s.Replay(t.Context(), repair.ReplayRequest{From: from}); err == nil || !strings.Contains(err.Error(), "another replay") {
			t.Errorf("an overlapping replay: %v", err)
		}
		if err := replay.Signal(signal); err != nil {
			t.Fatal(err)
		}
		testenv.Eventually(t, "no slot after "+signal.String(), func() bool { return replay.Exited() && slots() == 2 })
		if replay.ExitCode() == 0 {
			t.Errorf("%s passed for success", signal)
		}
	}
}

func TestTrailingSlotFollowsTheWindowAndComesBack(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms, roomDomain+"replay: {window: 1s}")
	ctx, name, from := t.Context(), s.Config.Postgres.ReplaySlot(), s.here()
	testenv.Eventually(t, "the slot moves", func() bool { return s.slot(name).Confirmed > from })
	if _, err := s.Replay(ctx, repair.ReplayRequest{From: from.String()}); !errors.Is(err, repair.ErrRefused) {
		t.Errorf("outside the window: %v", err)
	}
	testenv.Eventually(t, "the slot is dropped", func() bool {
		_, err := s.Pool.Exec(ctx, `SELECT pg_drop_replication_slot($1)`, name)
		return err == nil
	})
	s.Exec(`INSERT INTO rooms VALUES (1)`)
	s.Sync()
	testenv.Eventually(t, "the slot is back", func() bool { return s.slot(name).Usable() })

	s.worker.Stop()
	s.Exec(`INSERT INTO rooms VALUES (2)`)
	live := s.slot(s.Slot).Confirmed
	testenv.Eventually(t, "the slot stops at the live one", func() bool {
		s.end(s.Trail)
		return s.count(`SELECT count(*) FROM fencepost.replay_marks WHERE lsn > $1::text::pg_lsn AND at < now() - interval '2s'`, live.String()) > 0
	})
	if got := s.slot(name).Confirmed; got != s.slot(s.Slot).Confirmed {
		t.Errorf("the trailing slot is at %s, the live one at %s", got, live)
	}
	s.Config.Replay.Window = 0
	s.end(s.Trail)
	if s.slot(name).Exists || must(s.ReplayRange(ctx)).Unavailable == "" {
		t.Error("a window of 0 left the slot")
	}
}

// G5: history gives way before the disk fills.
func TestTrailingSlotStaysWithinMaxWAL(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms, roomDomain+"replay: {max_wal: 32MB}")
	s.Exec(`SELECT pg_logical_emit_message(false, 'filler', repeat('x', 1000000)) FROM generate_series(1, 50)`)
	testenv.Eventually(t, "the WAL is let go", func() bool {
		// It logs the running transactions, which is where a slot can restart.
		s.Exec(`CHECKPOINT`)
		s.acknowledged()
		slot := s.slot(s.Config.Postgres.ReplaySlot())
		return slot.Usable() && slot.Retained <= 32e6
	})
}
