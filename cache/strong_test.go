package cache_test

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/cache"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/rig"
)

func TestG1OldEntriesAreRejectedAtBothLevels(t *testing.T) {
	s := ct.Plain(t)
	hasL1, hasNone := s.Node(), s.Node()
	hasL1.Warm(1, "old")
	// A Writer fills nothing, so L2 keeps the old entry too.
	_, w := s.Node().Open(1, "new")
	ct.Must(t, w.Commit(t.Context()))
	entry := s.Redis.Get(t.Context(), entryName(t, s)).Val()

	ct.Equal(t, "a hit on the old L2 entry", hasNone.Sees(1, "new"), false)
	ct.Must(t, s.Redis.Set(t.Context(), entryName(t, s), entry, time.Minute).Err())
	ct.Equal(t, "a hit on the old L1 entry", hasL1.Sees(1, "new"), false)
}

// entryName is the name of the only L2 entry.
func entryName(t *testing.T, s *ct.Site) string {
	t.Helper()
	names := s.Redis.Keys(t.Context(), "*:entry:*").Val()
	ct.Equal(t, "L2 entries", len(names), 1)
	return names[0]
}

func TestG1OlderReloadCannotOverwriteANewerEntry(t *testing.T) {
	s := ct.Plain(t)
	slow := s.Node()
	slow.Warm(2, "old")
	finish := slow.SlowGet(t.Context(), 1)
	ct.Must(t, s.Node().Rename(t.Context(), 1, "new"))
	_, err := finish()
	ct.Must(t, err)

	ct.Equal(t, "a hit on the writer's L2 entry", s.Node().Sees(1, "new"), true)
	slow.Sees(1, "new")
	ct.Equal(t, "refused fills", slow.Metric("cache_stale_write_reject_total{cache_type=room,level=l2}"), 1)
}

func TestG1MissingRowIsNeverCached(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	n.Warm(1, "old")
	_, err := n.Rooms.Write(t.Context(), 1, func(ctx context.Context, tx pgx.Tx, _ int64) (string, error) {
		_, err := tx.Exec(ctx, `DELETE FROM rooms WHERE id = 1`)
		return "deleted", err
	})
	ct.Must(t, err)
	for range 2 {
		_, err = n.Rooms.Get(t.Context(), 1)
		ct.Is(t, err, cache.ErrNotFound)
	}
	s.Exec(`INSERT INTO rooms (id, name) VALUES (1, 'back')`) // with no worker to tell of it
	n.Sees(1, "back")
	n.Warm(1, "back")
}

func TestRoundTrips(t *testing.T) {
	t.Parallel()
	s := ct.New(t, rig.Options{Shards: 4})
	s.Node().Warm(20, "old")
	rdb, wire := s.Tap()
	var batches [][]int64
	n := s.NodeWith(ct.NodeOptions{Redis: rdb, Rooms: cache.Options[int64, string]{
		LoadMany: func(_ context.Context, ids []int64) (map[int64]cache.Row[string], error) {
			batches = append(batches, ids)
			rows := map[int64]cache.Row[string]{}
			for _, id := range ids {
				if id <= 20 {
					rows[id] = cache.Row[string]{Value: "old", Version: 1}
				}
			}
			return rows, nil
		},
	}})
	getMany := func(n *ct.Node, found int, ids ...int64) func() {
		return func() {
			names, err := n.Rooms.GetMany(t.Context(), ids)
			ct.Must(t, err)
			ct.Equal(t, "rooms found", len(names), found)
		}
	}
	// Redis learns the scripts.
	ct.Must(t, n.Rename(t.Context(), 1, "first"))
	n.Warm(1, "first")

	ct.Equal(t, "a fenced write", wire.Trips(func() { ct.Must(t, n.Rename(t.Context(), 1, "new")) }), 2)
	ct.Equal(t, "a strong L1 hit", wire.Trips(func() { ct.Equal(t, "hit", n.Sees(1, "new"), true) }), 1)
	ct.Equal(t, "GetMany with misses", wire.Trips(getMany(n, 6, 1, 2, 3, 3, 4, 5, 6, 99)), 2)
	ct.Equal(t, "batches loaded", fmt.Sprint(batches), "[[2 3 4 5 6 99]]")
	ct.Equal(t, "GetMany from L1", wire.Trips(getMany(n, 6, 1, 2, 3, 4, 5, 6)), 1)
	cold := s.NodeWith(ct.NodeOptions{Redis: rdb})
	ct.Equal(t, "GetMany from L2", wire.Trips(getMany(cold, 6, 1, 2, 3, 4, 5, 6)), 1)
	ct.Equal(t, "loads beside L2", cold.Loads.Load(), 0)
}

func TestG1FencesBypassTheClientSideCacheOfGoRedis(t *testing.T) {
	s := ct.Plain(t)
	rdb := redis.NewClient(&redis.Options{Addr: s.RedisServer.Addr(), ClientSideCacheConfig: &redis.ClientSideCacheConfig{}})
	t.Cleanup(func() { _ = rdb.Close() })
	reader, writer := s.NodeWith(ct.NodeOptions{Redis: rdb}), s.Node()
	for i := range 50 {
		ct.Must(t, writer.Rename(t.Context(), 1, strconv.Itoa(i)))
		reader.Warm(1, strconv.Itoa(i))
		reader.Sees(1, strconv.Itoa(i))
	}
}

func TestReadsRepairFences(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	n.Warm(1, "old")
	tx, _ := n.Open(1, "new")
	ct.Equal(t, "own reservations", n.Metric("cache_fence_pending{domain=room}"), 1)
	ct.Must(t, tx.Commit(t.Context())) // and the writer dies
	n.Sees(1, "new")
	ct.Equal(t, "reservations left", s.Reservations(), 0)
	ct.Equal(t, "a hit after the repair", n.Sees(1, "new"), true)

	s.Exec(`UPDATE rooms SET name = 'rewound', version = 1 WHERE id = 1`)
	ct.Must(t, s.Redis.Del(t.Context(), entryName(t, s)).Err())
	other := s.Node()
	other.Warm(1, "rewound")
	n.Sees(1, "rewound")

	for node, all := range map[*ct.Node][]string{
		n: {
			"cache_db_fallback_total{domain=room,reason=pending}",
			"cache_fence_operations_total{domain=room,operation=reserve,result=ok}",
			"cache_fence_repair_total{domain=room,result=finalized}",
			"cache_fence_db_compare{domain=room,relation=pending_observed_in_db}",
			"cache_hits_total{cache_type=room,level=l2}",
		},
		other: {
			"cache_fence_repair_total{domain=room,result=lowered}",
			"cache_fence_db_compare{domain=room,relation=fence_ahead_db}",
			"cache_hits_total{cache_type=room,level=l1}",
		},
	} {
		for _, series := range all {
			ct.Equal(t, series, node.Metric(series), 1)
		}
	}
}

func TestMissingKeysLeaveNothingLasting(t *testing.T) {
	s := ct.Plain(t)
	n := s.NodeWith(ct.NodeOptions{Rooms: cache.Options[int64, string]{
		LoadMany: func(context.Context, []int64) (map[int64]cache.Row[string], error) { return nil, nil },
	}})
	n.Warm(1, "old")
	permissions, _ := newPermissions(t, s, n)
	before := s.Redis.Keys(t.Context(), "*").Val()

	ids := make([]int64, 2000)
	for i := range ids {
		ids[i] = int64(1000 + i)
	}
	found, err := n.Rooms.GetMany(t.Context(), ids)
	ct.Must(t, err)
	ct.Equal(t, "rooms found", len(found), 0)
	for _, id := range ids[:20] {
		reads(t, permissions, member{Room: 1, User: id}, "stranger in old")
	}

	after := s.Redis.Keys(t.Context(), "*").Val()
	ct.Equal(t, "placeholders were made", len(after) > len(ids), true)
	for _, name := range after {
		if !slices.Contains(before, name) && s.Redis.PTTL(t.Context(), name).Val() == -1 {
			t.Fatalf("%s has no TTL", name)
		}
	}
}

func TestG1AndG2HoldForSparseDomains(t *testing.T) {
	t.Parallel()
	s := ct.New(t, rig.Options{Config: strings.Replace(ct.Config, "key: [id],", "key: [id], sparse: true,", 1)})
	worker, n := s.Work(), s.Node()
	n.Warm(1, "old")
	finish := n.SlowGet(t.Context(), 2)
	s.Exec(`UPDATE rooms SET name = 'raw'`)
	s.Sync()
	_, err := finish()
	ct.Must(t, err)
	ct.Equal(t, "the fence of a room that nobody read", s.Room(3).Raw, "")
	n.Warm(1, "raw")
	n.Warm(2, "raw")

	// A placeholder that expires during the load takes its generation with it.
	finish = n.SlowGet(t.Context(), 3)
	ct.Must(t, s.Redis.PExpireAt(t.Context(), s.Store.Ref("room", "3").Name, time.Unix(1, 0)).Err())
	s.Exec(`UPDATE rooms SET name = 'unseen' WHERE id = 3`)
	s.Sync()
	_, err = finish()
	ct.Must(t, err)
	n.Warm(3, "unseen")

	worker.Stop()
	finish = n.SlowGet(t.Context(), 4)
	ct.Must(t, s.Node().Rename(t.Context(), 4, "fenced"))
	_, err = finish()
	ct.Must(t, err)
	n.Warm(4, "fenced")
}
