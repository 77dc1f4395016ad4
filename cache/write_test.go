package cache_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestWriteFillsBothLevelsOnlyIfItCommits(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	n.Warm(1, "old")
	ct.Must(t, n.Rename(t.Context(), 1, "new"))
	ct.Equal(t, "a hit for the writer", n.Sees(1, "new"), true)
	ct.Equal(t, "the writer's L2 hits", n.Metric("cache_hits_total{cache_type=room,level=l2}"), 0)
	ct.Equal(t, "a hit for another node", s.Node().Sees(1, "new"), true)

	_, w := n.Open(1, "aborted")
	ct.Must(t, n.Rooms.Fill(t.Context(), w, 1, "aborted"))
	ct.Is(t, n.Rooms.Fill(t.Context(), w, 2, "not reserved"), fence.ErrBadKey)
	ct.Is(t, s.Node().Rooms.Fill(t.Context(), w, 1, "another Coordinator's"), fence.ErrInvalid)
	w.Abort(t.Context())
	ct.Equal(t, "Fill after Abort fails", n.Rooms.Fill(t.Context(), w, 1, "late") != nil, true)
	n.Warm(1, "new")
}

func TestWriteThatFindsAndMakesNoRowIsNotFound(t *testing.T) {
	n := ct.Plain(t).Node()
	write := func(id int64, sql string) error {
		_, err := n.Rooms.Write(t.Context(), id, func(ctx context.Context, tx pgx.Tx, version int64) (string, error) {
			_, err := tx.Exec(ctx, sql, id, version)
			return "written", err
		})
		return err
	}
	ct.Is(t, write(404, `UPDATE rooms SET version = $2 WHERE id = $1`), cache.ErrNotFound)
	ct.Must(t, write(1, `DELETE FROM rooms WHERE id = $1 AND version < $2`))
}

func TestSetAndRemoveReachEveryNode(t *testing.T) {
	s := ct.Plain(t)
	a, b := s.Node(), s.Node()
	a.Warm(1, "old")
	options := cache.Options[string, int]{Domain: "report", L1: cache.L1{TTL: time.Hour}}
	here, there := newCache(t, a, options).With(cache.Eventual()), newCache(t, b, options)
	for value := range 3 {
		ct.Must(t, here.Set(t.Context(), "k", value))
		reads(t, here, "k", value)
		reads(t, there, "k", value)
		ct.Equal(t, "the version from Redis", s.Fence("report", "k").Version.N, int64(value+1))
	}
	ct.Must(t, there.Set(t.Context(), "k", 9))
	converges(t, here, "k", 9)
	ct.Must(t, here.Remove(t.Context(), "k"))
	for _, c := range []*cache.Cache[string, int]{here, there} {
		_, err := c.Get(t.Context(), "k")
		ct.Is(t, err, cache.ErrNotFound)
	}

	ct.Is(t, a.Rooms.Set(t.Context(), 1, "has a table"), fence.ErrInvalid)
	permissions, _ := newPermissions(t, s, a)
	ct.Is(t, permissions.Remove(t.Context(), member{1, 1}), fence.ErrInvalid)
	s.RedisServer.Kill()
	_, err := there.Get(t.Context(), "k")
	ct.Is(t, err, fence.ErrUnavailable)
}

func TestRemoveVoidsWhatWasVouchedForWhileItRan(t *testing.T) {
	s := ct.Plain(t)
	s.Node().Warm(1, "old")
	rdb, wire := s.Tap()
	// The subscriber would hide the flaw, a moment later.
	var duringPut atomic.Pointer[func()]
	var following atomic.Bool
	wire.Before(func(cmds []redis.Cmder) {
		if cmds[0].Name() == "xread" {
			following.Store(true)
			<-t.Context().Done()
		} else if strings.Contains(fmt.Sprint(cmds[0].Args()), ":receipt:") {
			if act := duringPut.Swap(nil); act != nil {
				(*act)()
			}
		}
	})
	n := s.NodeWith(ct.NodeOptions{Redis: rdb})
	values := newCache(t, n, cache.Options[string, int]{Domain: "report"})
	var loads atomic.Int64
	derived := newCache(t, n, cache.Options[string, int64]{
		Name: "derived", Mode: cache.Eventual(),
		Sources: func(key string) []fence.Key { return []fence.Key{fence.KeyOf("report", key)} },
		Load:    func(context.Context, string) (int64, int64, error) { return loads.Add(1), 0, nil },
	})
	testenv.Eventually(t, "the subscriber is past its first gap", following.Load)
	act := func() { _, _ = derived.Get(t.Context(), "k") }
	duringPut.Store(&act)
	ct.Must(t, values.Remove(t.Context(), "k"))
	reads(t, derived, "k", 2)
}

func TestInvalidationsReachEveryNode(t *testing.T) {
	t.Parallel()
	s := ct.New(t, rig.Options{Shards: 3})
	n, strong := s.Node(), s.Node()
	eventual := s.NodeWith(ct.NodeOptions{Rooms: cache.Options[int64, string]{Mode: cache.Eventual(), L1: cache.L1{TTL: time.Hour}}})
	strong.Warm(1, "old")
	awaitSubscriber(t, eventual)
	eventual.Warm(1, "old")
	for name, invalidate := range map[string]func() error{
		"through the cache": func() error { return n.Rooms.Invalidate(t.Context(), 1) },
		"by key":            func() error { return n.Invalidate(t.Context(), fence.KeyOf("room", "01"), fence.KeyOf("room", 2)) },
		"by domain":         func() error { return n.InvalidateAll(t.Context(), "room") },
	} {
		s.Exec(`UPDATE rooms SET name = $1`, name) // with no worker to tell of it
		ct.Must(t, invalidate())
		strong.Warm(1, name)
		converges(t, eventual.Rooms, 1, name)
	}
	ct.Is(t, n.InvalidateAll(t.Context(), "rooms"), fence.ErrBadKey)
}
