package rules

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/connect"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

const prices = `delete_matching: ["p:<id>:*"], publish: {channel: c, message: "<id>"}`

func TestABurstCostsOneScan(t *testing.T) {
	w := standalone(t)
	w.set(numbered("p:%d:week", 3001)...)
	w.run(`delete_matching: ["p:<id>:*"]`, numbered(`{"id": %d}`, 3000)...)
	w.queued(3000, true)
	w.drain()
	w.holds("p:3000:week")
	w.queued(0, false)
	w.counted(1, "scans")
	w.counted(3000, "patterns", "e")
	w.counted(3000, "keys_deleted", "e")
}

func TestAMessageFollowsItsPatternsAcrossPasses(t *testing.T) {
	w := standalone(t)
	heard := w.listen()
	w.set("p:1:a", "p:2:a", "p:3:a")
	w.run(prices, `{"id": 1}`, `{"id": 2}`, `{"id": 3}`)
	heard()
	w.limit.rows = 2
	p, err := w.readPass(t.Context())
	must(t, err)
	must(t, w.runPass(t.Context(), p))
	w.holds("p:3:a")
	heard()
	w.drain()
	w.holds()
	heard("1", "2", "3")
}

func TestEachLimitEndsAPass(t *testing.T) {
	w := standalone(t)
	for i, limit := range []passLimit{{rows: 1, bytes: 1e6, nodes: 1e6}, {rows: 1e6, bytes: 1, nodes: 1e6}, {rows: 1e6, bytes: 1e6, nodes: 2}} {
		w.limit = limit
		w.set("p:1:a", "p:2:a")
		w.run(`delete_matching: ["p:<id>:*"]`, `{"id": 1}`, `{"id": 2}`)
		w.drain()
		w.holds()
		w.counted(float64(2*(i+1)), "scans")
	}
}

func TestATaskQueuedDuringAScanGetsItsOwn(t *testing.T) {
	w := standalone(t)
	w.run(`delete_matching: ["p:*"]`, `{}`)
	p, err := w.readPass(t.Context())
	must(t, err)
	w.run(`delete_matching: ["p:*"]`, `{}`)
	must(t, w.runPass(t.Context(), p))
	w.queued(1, true)
}

func TestSecondDeleteWaitsUntilItIsDue(t *testing.T) {
	w := standalone(t)
	w.run(`delete: [k], delete_matching: ["p:*"], delete_again_after: 1h`, `{}`)
	w.drain()
	w.set("k", "p:1")
	w.drain()
	w.holds("k", "p:1")
	w.queued(2, false)
	testenv.Exec(t, w.pool, `UPDATE fencepost.rule_tasks SET due_at = due_at - interval '1 hour'`)
	w.drain()
	w.holds()
	w.queued(0, false)
}

func TestAnyByteSurvivesTheQueue(t *testing.T) {
	w := standalone(t)
	heard := w.listen()
	w.set("p:\x00é%41*':a", "p:\x00é%41x':a", "p:\x00éA*':a")
	w.run(prices, `{"id": "\u0000é%41*'"}`)
	w.drain()
	w.holds("p:\x00é%41x':a", "p:\x00éA*':a")
	heard("\x00é%41*'")
}

func TestDeploymentsKeepTheirTasksApart(t *testing.T) {
	w := standalone(t)
	w.run(prices, `{"id": 1}`)
	other := world{Runner: NewRunner(w.pool, w.target, "other", zap.NewNop(), w.registry), t: t}
	other.queued(0, false)
	other.drain()
	w.queued(2, true)
}

func TestTasksOutlastARedisOutage(t *testing.T) {
	server := testenv.Redis(t)
	w := newWorld(t, testenv.RedisClient(t, server))
	w.run(prices, `{"id": 1}`)
	server.Kill()
	if err := w.Drain(t.Context()); !errors.Is(err, store.ErrUnavailable) {
		t.Fatalf("Drain gave %v", err)
	}
	if err := w.Run(t.Context(), onEvents(compile(t, `[{event: e, delete: [k]}]`), `{}`)); !errors.Is(err, store.ErrUnavailable) {
		t.Fatalf("Run gave %v", err)
	}
	w.queued(2, true)
	must(t, server.Start(t.Context()))
	testenv.Eventually(t, "Redis to answer", func() bool { return w.target.Set(t.Context(), "p:1:a", 1, 0).Err() == nil })
	w.drain()
	w.holds()
}

func TestAScanDoesNotTakeItsCursorToAnotherConnection(t *testing.T) {
	server := testenv.Redis(t)
	w, admin := newWorld(t, testenv.RedisClient(t, server)), testenv.RedisClient(t, server)
	w.set(numbered("k:%d", 3*scanCount)...)
	err := w.scan(t.Context(), "*", func(ctx context.Context, _ []string) error {
		return admin.ClientKillByFilter(ctx, "TYPE", "normal").Err()
	})
	if !errors.Is(err, store.ErrUnavailable) {
		t.Fatalf("got %v", err)
	}
}

func TestCluster(t *testing.T) {
	cluster := testenv.Cluster(t, 3, 0)
	client, err := connect.Redis(config.RedisServer{URL: cluster.URL(), Mode: config.RedisCluster})
	must(t, err)
	t.Cleanup(func() { _ = client.Close() })
	w := newWorld(t, client)
	sub := client.Subscribe(t.Context(), "c")
	defer sub.Close()
	_, err = sub.Receive(t.Context())
	must(t, err)

	kept := []string{"fencepost:{0}:state", "other:{1}:shard", "other:{1}:state"}
	w.set(slices.Concat(kept, numbered("k:%d", 50), numbered("cart:{%d}:state", 50), numbered("p:%d:a", 50), numbered("x:%d", 50))...)
	w.run(`delete: ["k:<id>", "cart:{<id>}:state"], `+prices, numbered(`{"id": %d}`, 50)...)
	w.drain()
	var heard []string
	for range 50 {
		m, err := sub.ReceiveMessage(t.Context())
		must(t, err)
		heard = append(heard, m.Payload)
	}
	same(t, "messages", heard, numbered("%d", 50)...)
	w.counted(1, "scans")
	if n, err := w.DeleteMatching(t.Context(), "*", false); n != 50 || err != nil {
		t.Fatalf("got %d, %v", n, err)
	}
	w.holds(kept...)
	w.counted(2, "scans")

	var once sync.Once
	must(t, w.scanToDelete(t.Context(), "*", func(ctx context.Context, _ []string) (err error) {
		once.Do(func() { err = cluster.MigrateSlot(ctx, kept[0]) })
		return err
	}))
	w.counted(4, "scans")
}
