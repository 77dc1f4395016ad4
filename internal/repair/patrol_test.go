package repair_test

import (
	"context"
	"maps"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

type relations = map[repair.Relation]int64

func wantReport(t *testing.T, got repair.DomainReport, drift, repaired int64, want relations) {
	t.Helper()
	counted := maps.Clone(got.Relations)
	maps.DeleteFunc(counted, func(_ repair.Relation, n int64) bool { return n == 0 })
	if got.Drift != drift || got.Repaired != repaired || !maps.Equal(counted, want) {
		t.Fatalf("got %+v\nwant drift %d, repaired %d, %v", got, drift, repaired, want)
	}
}

func TestEveryKindOfDriftIsFoundAndRepaired(t *testing.T) {
	t.Parallel()
	s := newSiteWith(t, rig.Options{Schema: rooms, Config: roomDomain, RedisURL: testenv.Cluster(t, 3, 0).URL(), RedisMode: "cluster", Shards: 4})
	s.Exec(`INSERT INTO rooms SELECT g, '', 5 FROM generate_series(1, 4500) g; DELETE FROM rooms WHERE id = 4500`)
	s.Sync()
	s.plant("room", "1", store.V(2))
	s.plant("room", "2001", store.V(15))
	s.plant("room", "4001", store.Version{})
	s.plant("room", "9000", store.V(1))
	s.plant("room", "no\x00number", store.V(1))
	s.Redis.Del(t.Context(), s.Store.Ref("room", "7").Name)
	found := relations{"equal": 4495, "missing_fence": 1, "fence_behind_db": 2, "fence_ahead_db": 1, "row_missing": 2}
	planted, published := s.Fence("room", "1"), func() (n int64) {
		for _, shard := range must(s.Store.Progress(t.Context())) {
			n += shard.Seq
		}
		return n
	}
	before := published()

	dry := s.patrol(repair.PatrolOptions{DryRun: true, Seed: true})
	wantReport(t, dry, 5, 0, found)
	if dry.Scanned != 4499 || dry.MaxGap != 10 || len(dry.Samples) != 5 || *dry.Consistent >= 1 || s.Fence("room", "1").Raw != planted.Raw {
		t.Errorf("dry run: %+v", dry)
	}
	wantReport(t, s.patrol(repair.PatrolOptions{}), 5, 5, found)
	if f := s.Fence("room", "1"); f.Generation == planted.Generation || f.Version != store.V(5) || published() != before+5 {
		t.Errorf("repaired to %+v, with %d invalidations", f, published()-before)
	}
	if s.gauge("fencepost_patrol_drift") != 5 || s.gauge("fencepost_patrol_rows") != 4499 {
		t.Error("the metrics do not show the last pass")
	}
	wantReport(t, s.patrol(repair.PatrolOptions{Seed: true}), 0, 0, relations{"equal": 4498, "missing_fence": 1})
	wantReport(t, s.patrol(repair.PatrolOptions{}), 0, 0, relations{"equal": 4499})
	if history := must(s.History(t.Context(), 3))["room"]; len(history) != 3 || history[1].Seeded != 1 || history[2].Repaired != 5 {
		t.Errorf("history: %+v", history)
	}
}

func TestPatrolWithNoWorkerSparesLiveReservations(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms, roomDomain+shortGrace)
	s.Exec(`INSERT INTO rooms SELECT generate_series(1, 6)`)
	s.Sync()
	s.worker.Stop()
	s.Exec(`UPDATE rooms SET version = 2 WHERE id = 1; DELETE FROM rooms WHERE id = 2`)
	s.reserve("room", time.Millisecond, "3")
	s.end(s.reserve("room", time.Hour, "4", "100").Rollback)
	died := s.reserve("room", time.Hour, "5")
	must(died.Exec(t.Context(), `UPDATE rooms SET version = 2 WHERE id = 5`))
	s.end(died.Commit)
	live := s.Fence("room", "3").Raw

	wantReport(t, s.patrol(repair.PatrolOptions{}), 5, 5,
		relations{"equal": 1, "fence_behind_db": 1, "row_missing": 1, "pending_ahead_db": 3, "pending_observed_in_db": 1})
	wantReport(t, s.patrol(repair.PatrolOptions{}), 0, 0, relations{"equal": 4, "pending_ahead_db": 1})
	if got := s.Fence("room", "3").Raw; got != live {
		t.Errorf("a live reservation went from %q to %q", live, got)
	}
}

func TestPatrolsUnderHeavyWritesRaiseNoAlarm(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms, roomDomain+"patrol: {grace: 20s}")
	s.Exec(`INSERT INTO rooms SELECT generate_series(1, 3000)`)
	ctx, stop := context.WithTimeout(t.Context(), 2*time.Minute)
	var writers sync.WaitGroup
	defer writers.Wait()
	defer stop()
	for _, sql := range []string{
		`UPDATE rooms SET version = version + 1 WHERE id BETWEEN $1 AND $1 + 20`,
		`UPDATE rooms SET version = 1 WHERE id = $1`,
		`DELETE FROM rooms WHERE id = $1 % 30`,
		`INSERT INTO rooms VALUES ($1 % 30) ON CONFLICT DO NOTHING`,
	} {
		writers.Go(func() {
			for random := rand.New(rand.NewPCG(1, uint64(len(sql)))); ctx.Err() == nil; {
				if _, err := s.Pool.Exec(t.Context(), sql, random.IntN(3000)); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	var caughtInFlight int64
	for pass := 0; pass < 15 || caughtInFlight == 0; pass++ {
		report := s.patrol(repair.PatrolOptions{DryRun: pass%2 == 0})
		if caughtInFlight += report.Changing; report.Drift > 0 || ctx.Err() != nil {
			t.Fatalf("pass %d, with %d rows caught in flight: %+v", pass, caughtInFlight, report)
		}
	}
}

func TestLaggingWorkerLeavesSuspectsUnconfirmed(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms, roomDomain+shortGrace)
	s.Exec(`INSERT INTO rooms VALUES (1)`)
	s.Sync()
	s.worker.Stop()
	// It holds the slot, and moves no checkpoint.
	testenv.Eventually(t, "the slot is free", func() bool { return s.slot(s.Slot).ActivePID == 0 })
	defer must(must(decoder.Connect(t.Context(), s.PostgresURL, time.Minute)).Stream(t.Context(), s.Pool, s.Slot, 0, "fencepost")).Close()
	s.Exec(`UPDATE rooms SET version = 2`)
	if report := s.patrol(repair.PatrolOptions{}); report.Drift != 0 || report.Unconfirmed != 1 || *report.Consistent != 0 || s.Fence("room", "1").Version != store.V(1) {
		t.Errorf("%+v", report)
	}
}

func TestTheWrongRedisIsNotTakenForOneWithNoDrift(t *testing.T) {
	t.Parallel()
	s, other := newSite(t, rooms, roomDomain+"patrol: {interval: 0}"), newSite(t, rooms, roomDomain)
	refused := func(url, why string, args ...string) {
		t.Helper()
		s.Env = append(s.Env, "FENCEPOST_REDIS_URL="+url)
		if result := s.Run("repair", args...); result.Code != 1 || !strings.Contains(result.Stderr, why) {
			t.Errorf("%v: %+v", args, result)
		}
	}
	refused(other.RedisURL, "belongs to another deployment", "invalidate", "room", "1")
	refused(testenv.Redis(t).URL(), "not into this Redis", "patrol")
	if n := s.count(`SELECT count(*) FROM fencepost.patrol_runs`); n > 0 {
		t.Errorf("%d passes were recorded", n)
	}
	// With no worker it may be the right one, flushed.
	s.worker.Stop()
	if result := s.Run("repair", "patrol"); result.Code != 0 || !strings.Contains(result.Stderr, "holds nothing of the deployment") {
		t.Errorf("%+v", result)
	}
}

func TestADryRunForgetsDriftThatWasRepairedSince(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms, roomDomain+"patrol: {interval: 0}")
	s.Exec(`INSERT INTO rooms SELECT generate_series(1, 5000)`)
	s.Sync()
	s.plant("room", "1", store.V(9))
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	s.Config.Patrol.Rate = 50
	_, _ = s.Patrol(ctx, repair.PatrolOptions{DryRun: true, Progress: func(string, int64, int64) { interrupt() }})
	s.Config.Patrol.Rate = 0
	if s.count(`SELECT count(*) FROM fencepost.patrol_runs WHERE finished_at IS NULL AND report ->> 'drift' = '1'`) != 1 {
		t.Fatal("no unfinished dry run has counted the drift")
	}
	wantReport(t, s.patrol(repair.PatrolOptions{}), 1, 1, relations{"equal": 4999, "fence_ahead_db": 1})
	wantReport(t, s.patrol(repair.PatrolOptions{DryRun: true}), 0, 0, relations{"equal": 5000})
}

func TestKilledPatrolResumes(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms, roomDomain)
	s.Exec(`INSERT INTO rooms SELECT generate_series(1, 5000)`)
	s.Sync()
	s.plant("room", "1", store.V(9))
	s.plant("room", "5000", store.V(9))
	first := s.command("patrol", "--rate", "50")
	testenv.Eventually(t, "a saved cursor", func() bool { return s.count(`SELECT count(*) FROM fencepost.patrol_runs WHERE cursor ? 'after'`) == 1 })
	if _, err := s.Patrol(t.Context(), repair.PatrolOptions{}); err == nil || !strings.Contains(err.Error(), "another patrol") {
		t.Errorf("an overlapping patrol: %v", err)
	}
	first.Kill()

	// Only a pass that starts over would see this.
	s.plant("room", "2", store.V(9))
	report := s.patrol(repair.PatrolOptions{})
	wantReport(t, report, 2, 2, relations{"equal": 4998, "fence_ahead_db": 2})
	if !report.Resumed || report.Scanned != 5000 {
		t.Errorf("%+v", report)
	}
	wantReport(t, s.patrol(repair.PatrolOptions{}), 1, 1, relations{"equal": 4999, "fence_ahead_db": 1})
}

func TestPatrolEncodesKeysAsTheWorkerDoes(t *testing.T) {
	t.Parallel()
	s := newSite(t, `
		CREATE SCHEMA "My"; CREATE TYPE mood AS ENUM ('z', 'a');
		CREATE TABLE "My"."Odd""" ("T" text, at timestamptz, flag bool, code char(4), m mood, n numeric, v smallint,
			PRIMARY KEY (flag, at, "T", code, m, n)) PARTITION BY HASH ("T");
		CREATE TABLE p0 PARTITION OF "My"."Odd""" FOR VALUES WITH (MODULUS 2, REMAINDER 0);
		CREATE TABLE p1 PARTITION OF "My"."Odd""" FOR VALUES WITH (MODULUS 2, REMAINDER 1);
		DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET TimeZone = ''Asia/Tokyo''', current_database()); END $$`,
		`domains: [{name: odd, table: '"My"."Odd"""', key: [T, at, flag, code, m, n], version: v}]`)
	s.Pool.Reset()
	s.Exec(`
		INSERT INTO "My"."Odd""" SELECT (ARRAY['', 'a:b', '%3A*', 'é', repeat('x', 1200)])[g % 5 + 1],
			'2024-01-01'::timestamptz + g / 10 * interval '1.5 s', g % 2 = 0, 'ab', 'a', 1.50, nullif(g, 7) FROM generate_series(1, 4100) g`)
	s.Sync()
	report := s.patrol(repair.PatrolOptions{DryRun: true})
	wantReport(t, report, 0, 0, relations{"equal": 4099})
	if report.Scanned != 4100 || report.Skipped != 1 {
		t.Errorf("%+v", report)
	}
}

func TestPatrolSaysWhatItCannotCheck(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms+`CREATE TABLE doomed (LIKE rooms INCLUDING ALL); INSERT INTO rooms VALUES (1)`, `
domains:
  - {name: doomed, table: doomed, key: [id], version: version}
  - {name: report}
  - {name: sparse, table: rooms, key: [id], version: version, sparse: true}
  - {name: tag, table: rooms, key: [id]}`)
	s.worker.Stop()
	s.Exec(`DROP TABLE doomed`)
	report, err := s.Patrol(t.Context(), repair.PatrolOptions{Seed: true})
	if d := report.Domains; err == nil || len(d) != 4 || !strings.Contains(d[0].Error, "doomed") || !strings.Contains(d[1].NotCheckable, "no table") ||
		d[2].Scanned != 1 || d[2].Seeded != 0 || !strings.Contains(d[3].NotCheckable, "no version column") || d[3].Consistent != nil {
		t.Fatalf("%+v, %v", report, err)
	}
	s.Exec(`INSERT INTO fencepost.patrol_runs (prefix, domain, dry_run, by_worker, token, finished_at)
		SELECT $1, d, false, false, 0, now() FROM generate_series(1, 300), unnest('{sparse, former}'::text[]) d`, s.Store.Prefix())
	if named := s.patrol(repair.PatrolOptions{Seed: true, Domains: []string{"sparse"}}); named.Seeded != 1 {
		t.Errorf("%+v", named)
	}
	if n := s.count(`SELECT count(*) FROM fencepost.patrol_runs`); n != 200 {
		t.Errorf("%d runs are kept", n)
	}
}
