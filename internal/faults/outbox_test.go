package faults

import (
	"context"
	"math"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

const (
	theirOutbox = `CREATE TABLE outbox (id text, aggregatetype text, aggregateid text, type text, payload jsonb);`
	theirEvent  = `INSERT INTO outbox VALUES ($1, 'order', '7', 'placed', '1')`
	theirConfig = "outbox: {tables: [{table: outbox}]}\n"
	polling     = "outbox: {mode: poll}\n"
)

func (s *site) eventFields(field string) (values []string) {
	s.t.Helper()
	for _, e := range s.Events() {
		values = append(values, e[field])
	}
	return values
}

func TestAnOutboxTableThatWasReplacedIsAGap(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Schema: theirOutbox, Config: theirConfig})
	s.stop(s.Start())
	s.Exec(theirEvent, "before")
	from := s.walEnd()
	s.Exec(`DROP TABLE outbox;` + theirOutbox)
	s.Exec(theirEvent, "unpublished")
	to := s.walEnd()
	s.must(s.Redis.FlushAll(t.Context()).Err()) // so that nothing in Redis can tell
	w := s.Start()
	s.Exec(theirEvent, "after")
	s.Sync()
	s.expectGap(w, from, to, "outbox table outbox was replaced")
	if got := s.eventFields("id"); !slices.Equal(got, []string{"before", "after"}) || len(s.gaps()) != 1 {
		t.Errorf("got the events %q and the gaps %v", got, s.gaps())
	}
}

func TestTheBacklogOfARenamedOutboxTableIsDelivered(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Schema: theirOutbox, Config: theirConfig})
	proxy := testenv.Proxy(t, s.RedisServer.Addr())
	w := s.Start("FENCEPOST_REDIS_URL=" + proxy.URL(s.RedisURL))
	proxy.Cut()
	s.awaitSlotsIdle()
	s.Exec(theirEvent, "owed")
	s.Exec(`ALTER TABLE outbox RENAME TO retired`)
	s.must(proxy.Restore())
	w.AwaitLog("outbox table outbox was replaced, renamed")
	s.Sync()
	if got := s.eventFields("id"); !slices.Equal(got, []string{"owed"}) {
		t.Errorf("got %q", got)
	}
}

// The rows are in Redis, and the session ends before PostgreSQL knows.
func TestCarriedOverRowsThatWereNotMarkedArriveOnce(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Config: roomsConfig + noReplay})
	from, to := s.missRound()
	s.Exec(`SELECT pg_drop_replication_slot($1)`, s.Slot)
	s.Exec(`
		CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'not just now'; END $$;
		CREATE TRIGGER refuse BEFORE UPDATE OF delivered_at ON fencepost.outbox FOR EACH ROW
			WHEN (OLD.lsn IS NOT NULL AND NEW.delivered_at IS NOT NULL) EXECUTE FUNCTION refuse()`)
	w := s.Start()
	w.AwaitLog("not just now")
	s.Exec(`DROP TRIGGER refuse ON fencepost.outbox`)
	s.expectRoundLost(w, from, to, "the slot is gone")
}

// G3: a leader that has lost its slot runs on for a moment, and sees its successor's slot past its rows.
func TestADeposedLeaderRequeuesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{})
	s.Setup()
	s.round()
	old, err := registry.Load(t.Context(), s.Pool, "fencepost")
	s.must(err)
	requeued := func() (n int64) {
		var rescuer delivery.Rescuer
		for range 2 {
			n, err = rescuer.Pass(t.Context(), s.Pool, old, math.MaxUint64)
			s.must(err)
		}
		return n
	}
	inItsEpoch := requeued()
	s.must(deployment.EndEpoch(t.Context(), s.Pool, "fencepost"))
	between := requeued()
	s.must(deployment.StartEpoch(t.Context(), s.Pool, old, deployment.Epoch{Source: "new", Start: s.walEnd()}))
	s.round()
	if inTheNext := requeued(); inItsEpoch != roomCount || between != 0 || inTheNext != 0 {
		t.Errorf("it requeued %d rows in its epoch, %d once that had ended, and %d in the next", inItsEpoch, between, inTheNext)
	}
}

func TestPollingTakesABacklogInStepsThatNoBarrierPasses(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Config: roomsConfig + polling})
	s.Setup()
	const backlog = 11_000
	s.Exec(`INSERT INTO fencepost.outbox (prefix, kind, topic, type) SELECT 'fencepost', 'event', 't', n FROM generate_series(1, $1::int) n`, backlog)
	committed := s.walEnd()
	polled, err := delivery.Poll(t.Context(), s.Pool, "fencepost")
	s.must(err)
	if placed := testenv.Value[int](t, s.Pool, `SELECT count(lsn) FROM fencepost.outbox`); placed >= backlog/2 || !polled.More || polled.To >= committed {
		t.Fatalf("one poll placed %d rows, and returned %+v for a backlog committed at %s", placed, polled, committed)
	}
	s.Start()
	s.Sync()
	got := s.eventFields("type")
	for i := range backlog {
		if len(got) != backlog || got[i] != strconv.Itoa(i+1) {
			t.Fatalf("%d events, of which number %d is missing or out of order", len(got), i+1)
		}
	}
}

// G5: the poller reads the table that emit writes, and writes the one that it reads.
func TestPollingFailsNoSerializableWriter(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Config: roomsConfig + polling})
	s.Setup()
	pool := testenv.Pool(t, s.PostgresURL+"&default_transaction_isolation=serializable")
	s.must(pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
		_, err := tx.Exec(t.Context(), stepSQL, 1)
		if err == nil {
			_, err = delivery.Poll(t.Context(), pool, "fencepost")
		}
		return err
	}))
}

func TestAPollingWorkerHearsOfEachCommitAndSweeps(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Config: roomsConfig + "outbox: {mode: poll, poll_interval: 1h}"})
	s.Start()
	s.awaitSQL(`SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN %' AND state = 'idle')`)
	// Its timer polls every five seconds at most, so all these cannot be the timer's doing within the wait's limit.
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for n := range 30 {
		s.Exec(stepSQL, 1)
		s.await("the event arrives", func() bool { return len(s.Events()) > n || ctx.Err() != nil })
		s.must(ctx.Err())
	}

	coordinator, err := fence.Connect(t.Context(), s.Pool, s.Redis, fence.Options{})
	s.must(err)
	defer coordinator.Close()
	tx := s.begin(`SELECT`)
	version, err := coordinator.Begin(tx).Reserve(t.Context(), fence.KeyOf("room", 1))
	s.must(err)
	_, err = tx.Exec(t.Context(), `UPDATE rooms SET version = $1`, version)
	s.must(err)
	s.must(tx.Commit(t.Context())) // and the writer dies before it commits the fence
	s.await("the sweeper finalizes the reservation", func() bool {
		f := s.Fence("room", "1")
		return f.Pending == nil && f.Version == store.V(version)
	})
}

// G5: the publications of wal mode are still there.
func TestAPollingWorkerUnpublishesATableThatLostItsKey(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{})
	s.stop(s.Start())
	s.Configure(roomsConfig + polling)
	w := s.Start()
	s.Exec(`ALTER TABLE rooms DROP CONSTRAINT rooms_pkey`)
	w.AwaitLog("so that their updates work again")
	s.Exec(`UPDATE rooms SET version = 2`)
}
