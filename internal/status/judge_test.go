package status

import (
	"strings"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

var noon = time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)

func healthy() Report {
	return Report{
		Prefix: "fencepost", Mode: "wal", Shards: 1, Leader: &Leader{Name: "a (pid 1)", Alive: true, IdleSeconds: new(0.2)},
		Lag: Lag{Bytes: new(int64(1536)), Seconds: new(0.0)}, Slot: &Slot{Name: "fencepost", State: "active", Retained: 5 << 20},
		Reservations: &Reservations{Pending: 3}, Outbox: &Outbox{Backlog: 7},
		Domains: []Domain{{Name: "room", Table: "public.rooms", Versioned: true, Patrols: []Patrol{{FinishedAt: noon, Drift: 2, Repaired: 2}}}},
		Gaps:    []Gap{{FoundAt: noon.Add(-2 * time.Hour), Reason: "long ago"}},
	}
}

func TestEachTroubleHasItsStateAndRemedy(t *testing.T) {
	if state, problems := judge(healthy(), observed{}, noon); state != OK || len(problems) > 0 {
		t.Fatalf("a healthy deployment is %s: %v", state, problems)
	}
	for _, c := range []struct {
		spoil func(*Report, *observed)
		state State
		says  string
	}{
		{func(r *Report, _ *observed) { r.Leader = nil }, Down, "cdcworker run"},
		{func(r *Report, _ *observed) { r.Slot.State = "lost" }, Down, "is lost"},
		{func(r *Report, _ *observed) { r.Slot.State = "missing" }, Down, "is missing"},
		{func(r *Report, _ *observed) { r.Slot.State = "foreign" }, Down, "postgres.slot"},
		{func(r *Report, _ *observed) { r.Slot.Headroom, r.Slot.endangered = new(int64(1<<20)), true }, Degraded, "max_slot_wal_keep_size"},
		{func(r *Report, _ *observed) { r.Slot.endangered = true }, Degraded, "teardown"},
		{func(r *Report, _ *observed) { *r.Lag.Seconds = 90 }, Degraded, "1m30s behind"},
		{func(r *Report, _ *observed) { r.Domains[0].Closed = "gone" }, Degraded, "room is closed"},
		{func(r *Report, _ *observed) { r.Domains[0].Patrols[0].Repaired = 0 }, Degraded, "`repair patrol --domain room`"},
		{func(r *Report, _ *observed) { r.Reservations.Overdue = 1 }, Degraded, "pg_stat_activity"},
		{func(r *Report, _ *observed) { r.Outbox.Parked = 1 }, Degraded, "repair outbox list"},
		{func(r *Report, _ *observed) { r.Gaps[0].FoundAt = noon }, Degraded, "could not be delivered"},
		{func(_ *Report, o *observed) { o.shards = []store.Progress{{}, {Distrust: store.ErrUnarmed}} }, Degraded, "Shard 1"},
		{func(r *Report, o *observed) { o.redisErr, r.Outbox.Parked = store.ErrTimeout, 1 }, Down, "redis.url"},
	} {
		report, seen := healthy(), observed{}
		c.spoil(&report, &seen)
		if state, problems := judge(report, seen, noon); state != c.state || !strings.Contains(problems[0].Text, c.says) {
			t.Errorf("want %s and %q, got %s and %v", c.state, c.says, state, problems)
		}
	}
}

func TestLagGoesByTheCommitAndTheWorstShard(t *testing.T) {
	cfg := config.Default()
	current := store.Progress{Now: noon, AppliedAt: noon, Checkpoint: store.Checkpoint{Witness: "0/1 7 1767355199600000"}}
	draining := store.Progress{Now: noon, AppliedAt: noon, Checkpoint: store.Checkpoint{Witness: "0/1 7 1767355139000000"}}
	lag := Reader{Config: &cfg}.lagSeconds
	if got := *lag([]store.Progress{current}); got != 0 {
		t.Errorf("between two heartbeats the lag is %v", got)
	}
	if got := *lag([]store.Progress{current, draining}); got != 60 {
		t.Errorf("a busy leader that is a minute behind has a lag of %v", got)
	}
	if got := lag([]store.Progress{{Now: noon, AppliedAt: time.UnixMilli(0)}}); got != nil {
		t.Errorf("a shard that has applied nothing has a lag of %v", *got)
	}
}

func TestNamesAndErrorsCannotDriveATerminal(t *testing.T) {
	report := healthy()
	report.Domains[0].Table = "public.a\tb\x1b[2J\nState ok"
	report.Problems = []Problem{{Text: "x", Detail: "one\n\ttwo\x07"}}
	var out strings.Builder
	if err := report.Print(&out, noon.Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"public.a b\uFFFD[2J State ok", "one two\uFFFD", "1.5 KiB, 0s", "5.0 MiB", "1m0s ago: 0 scanned, 2 drifted"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}
