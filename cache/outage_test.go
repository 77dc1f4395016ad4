package cache_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/cache"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestStrongReadsStopWaitingForAFrozenRedis(t *testing.T) {
	s := ct.Plain(t)
	rdb, wire := s.Tap()
	n := s.NodeWith(ct.NodeOptions{Redis: rdb, Timeout: 500 * time.Millisecond})
	n.Warm(1, "old")
	ct.Must(t, s.RedisServer.Freeze())
	s.Exec(`UPDATE rooms SET name = 'raw' WHERE id = 1`)
	n.Sees(1, "raw")

	var sent atomic.Int64
	wire.Before(func(cmds []redis.Cmder) {
		if strings.Contains(fmt.Sprint(cmds[0].Args()), ":domain:room") {
			sent.Add(1)
		}
	})
	for range 50 {
		ct.Equal(t, "a hit", n.Sees(1, "raw"), false)
	}
	ct.Equal(t, "reads sent to Redis after the first timeout", sent.Load(), 0)
	ct.Equal(t, "fallbacks counted", n.Metric("cache_db_fallback_total{domain=room,reason=unavailable}") >= 51, true)
	ct.Must(t, s.RedisServer.Thaw())
	n.Warm(2, "old")
}

func TestCallersWithShortDeadlinesStillLearnOfAFrozenRedis(t *testing.T) {
	s := ct.Plain(t)
	s.Node().Warm(1, "old")
	n := s.NodeWith(ct.NodeOptions{Redis: s.Dial(s.RedisServer.Addr()), Timeout: time.Second})
	ct.Must(t, s.RedisServer.Freeze())
	defer func() { ct.Must(t, s.RedisServer.Thaw()) }()
	testenv.Eventually(t, "a read falls back within its deadline", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
		defer cancel()
		name, err := n.Rooms.Get(ctx, 2)
		return err == nil && name == "old"
	})
}

func TestG4CacheReturnsAfterAFlushDespiteAnUnrelatedTransaction(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	n.Warm(1, "old")
	tx, err := s.Pool.Begin(t.Context())
	ct.Must(t, err)
	defer func() { _ = tx.Rollback(t.Context()) }()
	ct.Must(t, ct.Upsert(t.Context(), tx, 2, "unrelated", 2))

	ct.Must(t, s.Node().Rename(t.Context(), 1, "new"))
	ct.Must(t, s.Redis.FlushAll(t.Context()).Err())
	n.Warm(1, "new")
	ct.Equal(t, "fallbacks counted", n.Metric("cache_db_fallback_total{domain=room,reason=recovering}") > 0, true)
	ct.Equal(t, "what other nodes are told", s.Invalidations()[0]["op"], "reset")
}

func TestG4RestartFromAnOlderFileRevivesNoEntry(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	n.Warm(1, "old")
	ct.Must(t, s.Redis.Save(t.Context()).Err())
	ct.Must(t, s.Node().Rename(t.Context(), 1, "new"))
	restartRedis(t, s)
	s.Node().Sees(1, "new")
	n.Warm(1, "new")
}

func TestCloseGivesConnectionsBackAndLeavesReadsCorrect(t *testing.T) {
	s := ct.Plain(t)
	rdb := s.Dial(s.RedisServer.Addr())
	n := s.NodeWith(ct.NodeOptions{Redis: rdb})
	eventual := n.Rooms.With(cache.Within(time.Second)).With(cache.Eventual())
	n.Warm(1, "old")
	n.Close()
	testenv.Eventually(t, "every connection is back", func() bool {
		stats := rdb.PoolStats()
		return stats.IdleConns == stats.TotalConns && s.Pool.Stat().AcquiredConns() == 0
	})
	for _, name := range []string{"raw", "raw again"} {
		s.Exec(`UPDATE rooms SET name = $1 WHERE id = 1`, name)
		n.SeesIn(eventual, 1, name)
	}
}

// exercise takes rooms in every shard through fenced and raw writes, before and after a failover.
func exercise(t *testing.T, s *ct.Site, failover func() error) {
	s.Work()
	reader, writer := s.Node(), s.Node()
	eventual := s.NodeWith(ct.NodeOptions{Rooms: cache.Options[int64, string]{Mode: cache.Eventual(), L1: cache.L1{TTL: time.Hour}}})
	ids := []int64{1, 2, 3, 4, 5, 6}
	round := func(name string) {
		for _, id := range ids {
			testenv.Eventually(t, "a fenced write succeeds", func() bool { return writer.Rename(t.Context(), id, name) == nil })
			reader.Warm(id, name)
			converges(t, eventual.Rooms, id, name)
		}
		s.Exec(`UPDATE rooms SET name = name || ', raw'`)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		ct.Must(t, reader.Barrier(ctx))
		names, err := reader.Rooms.GetMany(t.Context(), ids)
		ct.Must(t, err)
		for _, id := range ids {
			ct.Equal(t, "GetMany", names[id], name+", raw")
			converges(t, eventual.Rooms, id, name+", raw")
		}
	}
	round("before")
	ct.Must(t, failover())
	round("after")
}

func TestG1AndG2HoldOnClusterAcrossAMigrationAndAFailover(t *testing.T) {
	t.Parallel()
	cluster := testenv.Cluster(t, 3, 1)
	s := ct.New(t, rig.Options{RedisURL: cluster.URL(), RedisMode: "cluster", Shards: 4})
	exercise(t, s, func() error {
		return errors.Join(cluster.MigrateSlot(t.Context(), s.Store.Record(0)), cluster.Failover(t.Context(), s.Store.Record(1)))
	})
}

func TestG1AndG2HoldOnSentinelAcrossAFailover(t *testing.T) {
	t.Parallel()
	sentinel := testenv.Sentinel(t)
	s := ct.New(t, rig.Options{RedisURL: sentinel.URL(), RedisMode: "sentinel", Shards: 2})
	exercise(t, s, func() error { return sentinel.Failover(t.Context()) })
}
