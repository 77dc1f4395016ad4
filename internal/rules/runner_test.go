package rules

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/sql"
)

// world is a Runner with a database, metrics and a log of its own.
type world struct {
	*Runner
	t        *testing.T
	registry *prometheus.Registry
	logs     *observer.ObservedLogs
}

func newWorld(t *testing.T, client redis.UniversalClient) world {
	pool := testenv.Pool(t, testenv.Database(t))
	must(t, sql.Migrate(t.Context(), pool))
	core, logs := observer.New(zap.DebugLevel)
	registry := prometheus.NewRegistry()
	return world{NewRunner(pool, client, "fencepost", zap.New(core), registry), t, registry, logs}
}

func standalone(t *testing.T) world { return newWorld(t, testenv.RedisClient(t, testenv.Redis(t))) }

func (w world) set(keys ...string) {
	w.t.Helper()
	pipe := w.target.Pipeline()
	for _, key := range keys {
		pipe.Set(w.t.Context(), key, 1, 0)
	}
	_, err := pipe.Exec(w.t.Context())
	must(w.t, err)
}

func (w world) holds(want ...string) {
	w.t.Helper()
	var mu sync.Mutex
	var all []string
	list := func(ctx context.Context, node *redis.Client) error {
		keys, err := node.Keys(ctx, "*").Result()
		mu.Lock()
		defer mu.Unlock()
		all = append(all, keys...)
		return err
	}
	if cluster, ok := w.target.(*redis.ClusterClient); ok {
		must(w.t, cluster.ForEachMaster(w.t.Context(), list))
	} else {
		must(w.t, list(w.t.Context(), w.target.(*redis.Client)))
	}
	same(w.t, "keys", all, want...)
}

func (w world) run(rule string, payloads ...string) {
	w.t.Helper()
	must(w.t, w.Run(w.t.Context(), onEvents(compile(w.t, "[{event: e, "+rule+"}]"), payloads...)))
}

func (w world) drain() {
	w.t.Helper()
	must(w.t, w.Drain(w.t.Context()))
}

func (w world) queued(backlog int64, due bool) {
	w.t.Helper()
	gotBacklog, err := w.Backlog(w.t.Context())
	must(w.t, err)
	gotDue, err := w.Due(w.t.Context())
	must(w.t, err)
	if gotBacklog != backlog || gotDue != due {
		w.t.Fatalf("backlog %d, due %v; want %d, %v", gotBacklog, gotDue, backlog, due)
	}
}

// counted checks fencepost_rule_<name>_total, whose label values are given in the order of their names.
func (w world) counted(want float64, name string, labels ...string) {
	w.t.Helper()
	families, err := w.registry.Gather()
	must(w.t, err)
	var got float64
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			var values []string
			for _, label := range metric.GetLabel() {
				values = append(values, label.GetValue())
			}
			if family.GetName() == "fencepost_rule_"+name+"_total" && fmt.Sprint(values) == fmt.Sprint(labels) {
				got = metric.GetCounter().GetValue()
			}
		}
	}
	if got != want {
		w.t.Errorf("%s%v is %v, want %v", name, labels, got, want)
	}
}

// listen subscribes to channel c, and returns a check of the messages since the last check.
func (w world) listen() func(want ...string) {
	sub := w.target.Subscribe(w.t.Context(), "c")
	w.t.Cleanup(func() { _ = sub.Close() })
	_, err := sub.Receive(w.t.Context())
	must(w.t, err)
	return func(want ...string) {
		w.t.Helper()
		must(w.t, w.target.Publish(w.t.Context(), "c", "end").Err())
		var got []string
		for {
			m, err := sub.ReceiveMessage(w.t.Context())
			must(w.t, err)
			if m.Payload == "end" {
				break
			}
			got = append(got, m.Payload)
		}
		same(w.t, "messages", got, want...)
	}
}

func numbered(format string, n int) []string {
	texts := make([]string, n)
	for i := range texts {
		texts[i] = fmt.Sprintf(format, i)
	}
	return texts
}

func TestRunDeletesPublishesCountsAndLogs(t *testing.T) {
	w := standalone(t)
	heard := w.listen()
	w.set("k:1", "k:3")
	w.run(`delete: ["k:<id>"], publish: {channel: c, message: "<id>"}`, `{"id": 1}`, `{"id": 2}`, `{"id": 1}`)
	w.holds("k:3")
	heard("1", "2")
	w.queued(0, false)
	w.counted(3, "matches", "e")
	w.counted(1, "keys_deleted", "e")
	w.counted(2, "messages", "e")
	if w.logs.FilterField(zap.String("key", "k:1")).FilterField(zap.String("reason", "event")).Len() != 1 {
		t.Errorf("the deletion is not in the log: %v", w.logs.All())
	}
}

func TestWhatIsLeftOutIsCountedAndWarnedOf(t *testing.T) {
	w := standalone(t)
	w.set("a:b")
	for range 2 {
		w.run(`delete: ["<a>:<b>"], publish: {channel: "<a>"}`, `{}`)
	}
	w.queued(0, false)
	w.holds("a:b")
	w.counted(2, "skipped", "too_wide", "e")
	w.counted(2, "skipped", "no_channel", "e")
	if n := w.logs.FilterLevelExact(zap.WarnLevel).Len(); n != 2 {
		t.Errorf("%d warnings, want one of each kind", n)
	}
}

func TestOwnKeysSurviveEverything(t *testing.T) {
	w := standalone(t)
	own := []string{
		"fencepost:{0}:fence:room:1", "fencepost:{0}:state", "fencepost:{anything", "gone:{0}:fence:room:1", "gone:{locks}:patrol",
		"a:b:{3}:shard", "a:b:{3}:state", "a:b:{3}:pending", "a:b:{3}:events", "a:b:{3}:invalidations", "a:b:{3}:domain:room",
		"a:b:{3}:entry:rooms:1", "a:b:{3}:receipt:x",
	}
	theirs := []string{"cart:{7}:state", "org:{7}:domain:example", "user:{7}:events", "{org:7}:fence:x:1", "fencepost:mine"}
	w.set(own...)

	w.set(theirs...)
	for _, key := range append(theirs, own...) {
		w.run(`delete: ["<key>"]`, fmt.Sprintf(`{"key": %q}`, key))
	}
	w.holds(own...)
	w.counted(float64(len(own)), "skipped", "own_key", "e")

	w.set(theirs...)
	w.run(`delete_matching: ["<a>*"]`, `{"a": "f"}`, `{"a": "g"}`, `{"a": "a"}`, `{"a": "c"}`, `{"a": "o"}`, `{"a": "u"}`, `{"a": "{"}`)
	w.drain()
	w.holds(own...)

	w.set(theirs...)
	for _, dryRun := range []bool{true, false} {
		if n, err := w.DeleteMatching(t.Context(), "*", dryRun); err != nil || n != int64(len(theirs)) {
			t.Fatalf("dry run %v: got %d, %v", dryRun, n, err)
		}
	}
	w.holds(own...)
	for _, pattern := range []string{"", "fencepost:{0}:*", string(make([]byte, maxPattern+1))} {
		if _, err := w.DeleteMatching(t.Context(), pattern, false); !errors.Is(err, store.ErrInvalid) {
			t.Errorf("%.20q: got %v", pattern, err)
		}
	}
}
