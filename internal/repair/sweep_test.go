package repair_test

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func (s *site) sweep(want repair.SweepReport) {
	s.t.Helper()
	if got, err := s.Sweep(s.t.Context()); got != want || err != nil {
		s.t.Fatalf("swept %+v, %v; want %+v", got, err, want)
	}
}

// G1: a reservation outlives its lease for as long as its writer may commit, and no longer than its writer.
func TestSweepEndsOnlyReservationsOfEndedTransactions(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms+`INSERT INTO rooms SELECT generate_series(1, 4)`, roomDomain)
	ctx := t.Context()
	s.worker.Stop()
	s.patrol(repair.PatrolOptions{Seed: true})
	committed, deleted := s.reserve("room", time.Hour, "1"), s.reserve("room", time.Hour, "2")
	must(committed.Exec(ctx, `UPDATE rooms SET version = 2 WHERE id = 1`))
	must(deleted.Exec(ctx, `DELETE FROM rooms WHERE id = 2`))
	s.end(committed.Commit)
	s.end(deleted.Commit)
	s.end(s.reserve("room", time.Hour, "3").Rollback)
	slow := s.reserve("room", time.Millisecond, "4")
	s.Redis.ZAdd(ctx, s.Store.Pending(0), redis.Z{Score: 1e15, Member: "room:99"})
	before := s.Fence("room", "2").Generation
	testenv.Eventually(t, "the lease ends", func() bool { return len(must(s.Overdue(ctx, 10))) == 1 })

	s.sweep(repair.SweepReport{Finalized: 1, Expired: 2, Kept: 1, Overdue: 1})
	for key, want := range map[string]repair.Relation{"1": "equal", "2": "equal", "3": "equal", "004": "pending_ahead_db"} {
		found := must(s.Inspect(ctx, "room", key))
		if text := string(must(json.Marshal(found))); found.Relation != want || strings.Contains(text, "secrettoken") {
			t.Errorf("key %s: %s, want %s and no token", key, text, want)
		}
	}
	if f := s.Fence("room", "2"); !f.Deleted || f.Generation == before {
		t.Errorf("a deleted row's fence is %+v", f)
	}
	if s.gauge("cache_fence_pending") != 1 || s.gauge("fencepost_reservations_overdue") != 1 || s.Redis.ZCard(ctx, s.Store.Pending(0)).Val() != 1 {
		t.Error("the gauges and the index must show exactly the open reservation")
	}

	must(slow.Exec(ctx, `UPDATE rooms SET version = 2 WHERE id = 4`))
	s.end(slow.Commit)
	s.sweep(repair.SweepReport{Finalized: 1})
	s.Pool.Close()
	s.sweep(repair.SweepReport{})
	if s.gauge("cache_fence_pending") != 0 {
		t.Error("cache_fence_pending stayed up")
	}
}

func TestSweepPagesPastOpenWritersAndUnreadableRows(t *testing.T) {
	t.Parallel()
	s := newSite(t, rooms+`INSERT INTO rooms VALUES (1)`,
		"domains: [{name: room, table: rooms, key: [id], version: version}, {name: tag, table: rooms, key: [id]}]")
	ctx := t.Context()
	s.worker.Stop()
	span := func(from, to int) (texts []string) {
		for i := from; i < to; i++ {
			texts = append(texts, strconv.Itoa(i))
		}
		return texts
	}
	s.reserve("room", time.Hour, span(1000, 1700)...)
	s.end(s.reserve("room", 2*time.Hour, append(span(2000, 2700), "not a number")...).Rollback)
	s.end(s.reserve("tag", time.Hour, "1").Rollback)
	// As after a restore: an unknown domain, and an xid that PostgreSQL has yet to reach.
	must(s.Store.Reserve(ctx, store.Writer{Token: "t", XID: 1 << 40, Lease: time.Millisecond}, []store.Claim{{Ref: s.Store.Ref("former", "1")}}))
	testenv.Eventually(t, "the lease ends", func() bool { return len(must(s.Overdue(ctx, 10))) == 1 })
	tag := s.Fence("tag", "1").Generation
	s.sweep(repair.SweepReport{Expired: 703, Kept: 700})
	if s.Fence("tag", "1").Generation == tag {
		t.Error("a versionless key kept its generation")
	}

	s.end(s.reserve("room", time.Hour, "1").Rollback)
	migration := must(s.Pool.Begin(ctx))
	defer s.end(migration.Rollback)
	must(migration.Exec(ctx, `LOCK rooms`))
	s.sweep(repair.SweepReport{Expired: 1, Kept: 700})
}
