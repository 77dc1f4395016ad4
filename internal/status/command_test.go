package status

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/pipeline"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

var rooms = rig.Options{
	Schema: `CREATE TABLE rooms (id int PRIMARY KEY, version int NOT NULL); INSERT INTO rooms SELECT generate_series(1, 5), 1`,
	Config: "domains: [{name: room, table: rooms, key: [id], version: version}, {name: report}]",
	Shards: 2,
}

func read(t *testing.T, r *rig.Rig, code int) (report Report) {
	t.Helper()
	result := r.Run("cdcworker", "status", "--json")
	if err := json.Unmarshal([]byte(result.Stdout), &report); err != nil || result.Code != code {
		t.Fatalf("want exit %d: %+v, %v", code, result, err)
	}
	return report
}

func says(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}

func TestStatusFromBeforeSetupToAStoppedWorker(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rooms)
	says(t, read(t, r, 1).Problems[0].Text, "not set up", "cdcworker run")

	w := r.Start()
	var report Report
	testenv.Eventually(t, "the deployment is ok", func() bool {
		r.Run("repair", "patrol")
		report = read(t, r, 0)
		return report.State == OK && len(report.Domains[1].Patrols) == 1
	})
	says(t, report.Leader.Name, fmt.Sprintf("(pid %d)", w.PID()))
	if report.Slot.State != "active" || report.Replay.From == 0 || report.Lag.Bytes == nil || report.Domains[1].Patrols[0].Scanned != 5 {
		t.Errorf("%+v", report)
	}
	shards, err := r.Store.Progress(t.Context())
	if committed, ok := pipeline.CommitTime(shards[0].Witness); err != nil || !ok || time.Since(committed).Abs() > time.Hour {
		t.Errorf("the witness %q gives no commit time: %v", shards[0].Witness, err)
	}

	r.Exec(`ALTER TABLE rooms RENAME version TO edition`)
	testenv.Eventually(t, "the domain is closed", func() bool { return read(t, r, 0).Domains[1].Closed != "" })
	w.Stop()
	r.Exec(`SELECT fencepost.emit('t', 'k', 'made', '{}') FROM generate_series(1, 3)`)
	r.Exec(`INSERT INTO fencepost.gaps VALUES ('fencepost', '0/A', '0/B', 'the slot was lost'), ('other', '0/C', '0/D', 'not ours')`)
	testenv.Eventually(t, "the lag grows", func() bool {
		report = read(t, r, 0)
		return report.State == Down && !report.Leader.Alive && *report.Lag.Seconds > 0 && *report.Lag.Bytes > 0
	})
	if len(report.Gaps) != 1 {
		t.Errorf("gaps: %v", report.Gaps)
	}
	says(t, r.MustRun("cdcworker", "status"), "State down", "Leader none; the last was", "Outbox 3 waiting, 0 parked", "Retained WAL",
		"room public.rooms closed", "5 scanned", "0/A 0/B the slot was lost", "No worker is applying changes", "version")

	r.Env = append(r.Env, "FENCEPOST_REDIS_SHARDS=3")
	says(t, read(t, r, 1).Problems[0].Detail, "2 shards")
}

func TestStatusShowsWhatOneServerKnows(t *testing.T) {
	t.Parallel()
	postgres := testenv.Postgres(t, localenv.PostgresOptions{})
	options := rooms
	options.PostgresURL = postgres.URL("postgres")
	r := rig.New(t, options)
	r.Start().Stop()
	sound := r.Env

	silent := testenv.Proxy(t, r.RedisServer.Addr())
	silent.Blackhole()
	r.Env = append(r.Env, "FENCEPOST_REDIS_URL="+silent.URL(r.RedisURL))
	result := r.Run("cdcworker", "status")
	says(t, result.Stdout, "Leader unknown", "Retained WAL", "room public.rooms open", "Redis cannot be read")
	if result.Code != 1 {
		t.Errorf("exit %d", result.Code)
	}

	r.Env = sound
	if err := postgres.Stop(t.Context()); err != nil {
		t.Fatal(err)
	}
	report := read(t, r, 1)
	says(t, report.Problems[0].Text, "PostgreSQL cannot be read")
	if report.Leader == nil || report.Reservations == nil || report.Lag.Seconds == nil || report.Lag.Bytes != nil || report.Outbox != nil {
		t.Errorf("%+v", report)
	}
}

func TestStatusWhenPolling(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Options{Config: "domains: [{name: report}]\noutbox: {mode: poll}"})
	r.Start()
	testenv.Eventually(t, "the deployment is ok", func() bool { return read(t, r, 0).State == OK })
	if report := read(t, r, 0); report.Slot != nil || report.Lag.Bytes != nil || report.Replay.Unavailable == "" {
		t.Errorf("%+v", report)
	}
}
