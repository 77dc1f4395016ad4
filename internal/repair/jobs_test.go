package repair_test

import (
	"sync"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/sql"
)

func TestJobTablesAreMigratedOnceBySeveralAtOnce(t *testing.T) {
	t.Parallel()
	pool := testenv.Pool(t, testenv.Database(t))
	if err := sql.Migrate(t.Context(), pool); err != nil {
		t.Fatal(err)
	}
	var starts sync.WaitGroup
	for range 4 {
		starts.Go(func() {
			if err := repair.MigrateJobs(t.Context(), pool); err != nil {
				t.Error(err)
			}
		})
	}
	starts.Wait()
	if got := testenv.Value[string](t, pool, `SELECT string_agg(DISTINCT schemaname, ',') FROM pg_tables WHERE tablename LIKE 'river%'`); got != "fencepost" {
		t.Errorf("River's tables are in %s", got)
	}
}

func TestWorkerPatrolsPrunesAndRunsRuleTasks(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms, roomDomain+`
patrol: {interval: 1s}
outbox: {retention: 1s}
rules: [{table: rooms, delete_matching: ["plain:<id>:*"]}]`)
	s.Redis.Set(t.Context(), "plain:1:a", "stale", 0)
	s.Exec(`INSERT INTO rooms VALUES (1); SELECT fencepost.emit('rooms', '1', 'made', '{}')`)
	s.Sync()
	s.plant("room", "1", store.V(9))
	testenv.Eventually(t, "a repair", func() bool { return s.Fence("room", "1").Version == store.V(1) })
	testenv.Eventually(t, "the pattern delete", func() bool { return s.Redis.Exists(t.Context(), "plain:1:a").Val() == 0 })
	testenv.Eventually(t, "pruning", func() bool { return s.count(`SELECT count(*) FROM fencepost.outbox`) == 0 })

	old := s.count(`WITH aged AS (UPDATE fencepost.river_job SET finalized_at = now() - interval '1h' WHERE state = 'completed' RETURNING id) SELECT min(id) FROM aged`)
	testenv.Eventually(t, "old jobs go", func() bool { return s.count(`SELECT count(*) FROM fencepost.river_job WHERE id = $1`, old) == 0 })
}

func TestAJobThatFailsIsCounted(t *testing.T) {
	t.Parallel()
	target := testenv.Redis(t)
	s := newSite(t, rooms, "rules_redis: {url: '"+target.URL()+"'}\nrules: [{table: rooms, delete_matching: ['plain:<id>:*']}]")
	must(testenv.RedisClient(t, target).Do(t.Context(), "acl", "setuser", "default", "-scan").Result())
	s.Exec(`INSERT INTO rooms VALUES (1)`)
	testenv.Eventually(t, "the failure is counted", func() bool { return s.worker.Metric(`fencepost_failures_total{task="rules"}`) > 0 })
	s.worker.AwaitLog(`"task":"rules"`)
}

func TestNextWorkerFinishesAKilledPatrolJob(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms+`INSERT INTO rooms SELECT generate_series(1, 800)`, roomDomain+"patrol: {interval: 1s, rate: 100}")
	const begun = `FROM fencepost.patrol_runs WHERE by_worker AND cursor ? 'after'`
	testenv.Eventually(t, "a saved cursor", func() bool { return s.count(`SELECT count(*) `+begun) == 1 })
	s.worker.Kill()
	id := s.count(`SELECT id ` + begun)
	s.Start()
	testenv.Eventually(t, "the same pass ends", func() bool {
		return s.count(`SELECT count(*) FROM fencepost.patrol_runs WHERE id = $1 AND finished_at IS NOT NULL AND report ->> 'scanned' = '800'`, id) == 1
	})
}
