package cache_test

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/client"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

const bound = 500 * time.Millisecond

// vouched reads until a hit comes later than bound after the last load, which only the worker's progress allows.
func vouched(t *testing.T, n *ct.Node, rooms *cache.Cache[int64, string], id int64, want string) {
	t.Helper()
	n.SeesIn(rooms, id, want)
	loaded := time.Now()
	testenv.Eventually(t, "the worker vouches for an entry", func() bool {
		age := time.Since(loaded)
		if !n.SeesIn(rooms, id, want) {
			age, loaded = 0, time.Now()
		}
		return age > bound
	})
}

func TestWithinKeepsItsBoundWhateverIsDown(t *testing.T) {
	t.Parallel()
	for name, breakIt := range map[string]func(*rig.Worker, *localenv.Proxy){
		"nothing":               func(*rig.Worker, *localenv.Proxy) {},
		"the worker":            func(w *rig.Worker, _ *localenv.Proxy) { w.Kill() },
		"Redis, with a refusal": func(_ *rig.Worker, p *localenv.Proxy) { p.Cut() },
		"Redis, in silence":     func(_ *rig.Worker, p *localenv.Proxy) { p.Blackhole() },
	} {
		t.Run(name, func(t *testing.T) {
			s := ct.Plain(t)
			worker, proxy := s.Work(), testenv.Proxy(t, s.RedisServer.Addr())
			n := s.NodeWith(ct.NodeOptions{Redis: s.Dial(proxy.Addr()), Timeout: time.Second})
			rooms := n.Rooms.With(cache.Within(bound))
			vouched(t, n, rooms, 1, "old")
			breakIt(worker, proxy)
			for _, name := range []string{"raw", "raw again"} {
				s.Exec(`UPDATE rooms SET name = $1 WHERE id = 1`, name)
				time.Sleep(bound)
				n.SeesIn(rooms, 1, name)
			}
			ct.Must(t, proxy.Restore())
		})
	}
}

func TestWithinKeepsItsBoundWhenOnlyTheSubscriberIsStuck(t *testing.T) {
	s := ct.Plain(t)
	s.Work()
	rdb, wire := s.Tap()
	n := s.NodeWith(ct.NodeOptions{Redis: rdb})
	rooms := n.Rooms.With(cache.Within(bound))
	vouched(t, n, rooms, 1, "old")
	stuck := make(chan struct{})
	notice := sync.OnceFunc(func() { close(stuck) })
	wire.Before(func(cmds []redis.Cmder) {
		if cmds[0].Name() == "xread" {
			notice()
			<-t.Context().Done()
		}
	})
	<-stuck
	s.Exec(`UPDATE rooms SET name = 'raw' WHERE id = 1`)
	s.Sync()
	time.Sleep(2 * bound)
	n.SeesIn(rooms, 1, "raw")
}

// It is not parallel, because AllocsPerRun counts for the whole process.
func TestLocalHitsAllocateNothingAndNeedNoServer(t *testing.T) {
	s := ct.New(t, rig.Options{})
	n, ctx := s.Node(), t.Context()
	n.Warm(1, "old")
	modes := []*cache.Cache[int64, string]{n.Rooms.With(cache.Within(time.Hour)), n.Rooms.With(cache.Eventual())}
	awaitSubscriber(t, n)
	n.SeesIn(modes[0], 2, "old")
	ct.Must(t, s.RedisServer.Freeze())
	defer func() { ct.Must(t, s.RedisServer.Thaw()) }()
	loads := n.Loads.Load()
	for _, rooms := range modes {
		ct.Equal(t, "allocations per hit", testing.AllocsPerRun(10_000, func() {
			if name, err := rooms.Get(ctx, 2); name != "old" || err != nil {
				t.Fatal(name, err)
			}
		}), 0)
	}
	ct.Equal(t, "loads", n.Loads.Load(), loads)
}

// awaitSubscriber returns once the node is past the gaps that it starts with, which void its L1.
func awaitSubscriber(t *testing.T, n *ct.Node) {
	t.Helper()
	core := (*client.Core)(n.Coordinator)
	testenv.Eventually(t, "the subscriber hears of a change", func() bool {
		ref := core.View().Store.Ref("report", "subscriber")
		ct.Must(t, core.View().Store.Announce(t.Context(), store.Change{Op: store.Invalidate, Domain: ref.Domain, Key: ref.Key}))
		return core.Marks(ref)[0].Since(1)
	})
}

func TestEventualServesThroughAnOutageAndCatchesUp(t *testing.T) {
	s := ct.Plain(t)
	s.Work()
	proxy := testenv.Proxy(t, s.RedisServer.Addr())
	n := s.NodeWith(ct.NodeOptions{Redis: s.Dial(proxy.Addr()), Rooms: cache.Options[int64, string]{Mode: cache.Eventual()}})
	awaitSubscriber(t, n)
	n.Warm(1, "old")
	proxy.Cut()
	s.Exec(`UPDATE rooms SET name = 'new' WHERE id = 1`)
	s.Sync()
	ct.Equal(t, "a hit during the outage", n.Sees(1, "old"), true)
	n.Sees(2, "old")
	ct.Equal(t, "a hit on what was loaded during the outage", n.Sees(2, "old"), true)

	ct.Must(t, proxy.Restore())
	converges(t, n.Rooms, 1, "new")
	ct.Equal(t, "a hit on what did not change", n.Sees(2, "old"), true)
}

func converges[K, V comparable](t *testing.T, c *cache.Cache[K, V], key K, want V) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprint(key, " reads ", want), func() bool {
		got, err := c.Get(t.Context(), key)
		return err == nil && got == want
	})
}

func TestG4EventualDropsL1WhenTheStreamSkippedOrReset(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*testing.T, *ct.Site){
		"trim": func(t *testing.T, s *ct.Site) {
			ct.Must(t, s.Redis.XTrimMaxLen(t.Context(), s.Store.Invalidations(0), 0).Err())
		},
		"flush":    func(t *testing.T, s *ct.Site) { ct.Must(t, s.Redis.FlushAll(t.Context()).Err()) },
		"rollback": restartRedis,
	} {
		t.Run(name, func(t *testing.T) {
			s := ct.Plain(t)
			worker, proxy := s.Work(), testenv.Proxy(t, s.RedisServer.Addr())
			n := s.NodeWith(ct.NodeOptions{Redis: s.Dial(proxy.Addr()), Rooms: cache.Options[int64, string]{Mode: cache.Eventual(), L1: cache.L1{TTL: time.Hour}}})
			awaitSubscriber(t, n)
			n.Warm(1, "old")
			ct.Must(t, s.Redis.Save(t.Context()).Err())
			proxy.Cut()
			s.Exec(`UPDATE rooms SET name = 'new' WHERE id = 1`)
			s.Sync()
			worker.Kill()
			lose(t, s)
			ct.Must(t, proxy.Restore())
			converges(t, n.Rooms, 1, "new")
		})
	}
}

func TestBarrierGivesReadYourWritesInEveryMode(t *testing.T) {
	s := ct.Plain(t)
	n, other := s.Node(), s.Node()
	modes := []*cache.Cache[int64, string]{n.Rooms.With(cache.Eventual()), n.Rooms.With(cache.Within(time.Hour)), n.Rooms}
	s.Exec(`UPDATE rooms SET name = 'unapplied' WHERE id = 2`)
	impatient, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	ct.Is(t, n.Barrier(impatient), context.DeadlineExceeded)

	s.Work()
	for i := range 12 {
		name := strconv.Itoa(i)
		s.Exec(`UPDATE rooms SET name = $1 WHERE id = 1`, name)
		ct.Must(t, n.Barrier(t.Context()))
		n.SeesIn(modes[i%len(modes)], 1, name)
		other.Sees(1, name)
	}
	s.Exec(`TRUNCATE rooms`)
	ct.Must(t, n.Barrier(t.Context()))
	_, err := modes[0].Get(t.Context(), 1)
	ct.Is(t, err, cache.ErrNotFound)
}

func TestReservedKeyWithNoTableReachesNodesThatTrustL1(t *testing.T) {
	s := ct.Plain(t)
	s.Work()
	n := s.Node()
	reports := newCache(t, n, cache.Options[string, string]{
		Domain: "report", Mode: cache.Eventual(),
		Load: func(context.Context, string) (string, int64, error) { return s.Name(1), 0, nil },
	})
	awaitSubscriber(t, n)
	reads(t, reports, "a:b", "old")
	ct.Must(t, s.Node().Write(t.Context(), func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
		if _, err := w.Reserve(ctx, fence.KeyOf("report", "a:b")); err != nil {
			return err
		}
		return ct.Upsert(ctx, tx, 1, "new", 2)
	}))
	converges(t, reports, "a:b", "new")
}

func TestEventualKeepsNothingOfAClosedDomainDuringAnOutage(t *testing.T) {
	s := ct.Plain(t)
	s.Exec(`UPDATE fencepost.domains SET problem = 'its table left the publication' WHERE name = 'room'`)
	n := s.NodeWith(ct.NodeOptions{Redis: s.Dial(s.RedisServer.Addr()), Rooms: cache.Options[int64, string]{Mode: cache.Eventual()}})
	s.RedisServer.Kill()
	for range 3 {
		ct.Equal(t, "a hit", n.Sees(1, "old"), false)
	}
}
