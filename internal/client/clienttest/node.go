package clienttest

import (
	"cmp"
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// NodeOptions adjusts a node. It reaches the site's servers directly unless they say otherwise.
type NodeOptions struct {
	Pool  *pgxpool.Pool
	Redis redis.UniversalClient
	// Timeout and WriteWait default to what no loaded machine reaches.
	Timeout, WriteWait time.Duration
	// Rooms gets its Domain and Load from the node.
	Rooms cache.Options[int64, string]
}

// Node is one process of the application, with a cache of room names.
type Node struct {
	*fence.Coordinator
	Rooms *cache.Cache[int64, string]
	// Loads counts the calls of the rooms' loader.
	Loads atomic.Int64

	t       *testing.T
	pool    *pgxpool.Pool
	metrics *prometheus.Registry
	gate    atomic.Pointer[gate]
}

type gate struct{ reached, open chan struct{} }

// Node connects a node with the default options.
func (s *Site) Node() *Node {
	s.t.Helper()
	return s.NodeWith(NodeOptions{})
}

// NodeWith connects a node, which is closed when the test ends.
func (s *Site) NodeWith(o NodeOptions) *Node {
	s.t.Helper()
	n := &Node{t: s.t, pool: cmp.Or(o.Pool, s.Pool), metrics: prometheus.NewRegistry()}
	var err error
	n.Coordinator, err = fence.Connect(s.t.Context(), n.pool, cmp.Or(o.Redis, s.Redis), fence.Options{
		Timeout: cmp.Or(o.Timeout, 20*time.Second), WriteWait: cmp.Or(o.WriteWait, 40*time.Second), Metrics: n.metrics, Logger: quiet,
	})
	Must(s.t, err)
	s.t.Cleanup(n.Close)
	o.Rooms.Domain, o.Rooms.Load = "room", n.load
	n.Rooms, err = cache.New(n.Coordinator, o.Rooms)
	Must(s.t, err)
	return n
}

// Dial returns a client of the Redis at addr that does not retry, so that an outage is told at once.
func (s *Site) Dial(addr string) *redis.Client {
	rdb := redis.NewClient(&redis.Options{Addr: addr, MaxRetries: -1, DialerRetries: 1, ReadTimeout: 30 * time.Second})
	s.t.Cleanup(func() { _ = rdb.Close() })
	return rdb
}

func (n *Node) load(ctx context.Context, id int64) (name string, version int64, err error) {
	n.Loads.Add(1)
	err = n.pool.QueryRow(ctx, `SELECT name, version FROM rooms WHERE id = $1`, id).Scan(&name, &version)
	if g := n.gate.Swap(nil); g != nil {
		close(g.reached)
		select {
		case <-g.open:
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return name, version, err
}

// SlowGet starts a Get, and returns once its loader has read the row. finish lets it go on, and returns its result.
func (n *Node) SlowGet(ctx context.Context, id int64) (finish func() (string, error)) {
	n.t.Helper()
	g, done := &gate{reached: make(chan struct{}), open: make(chan struct{})}, make(chan struct{})
	n.gate.Store(g)
	var name string
	var err error
	go func() {
		defer close(done)
		name, err = n.Rooms.Get(ctx, id)
	}()
	select {
	case <-g.reached:
	case <-done:
		n.t.Fatalf("Get returned %q, %v without loading", name, err)
	}
	return func() (string, error) {
		close(g.open)
		<-done
		return name, err
	}
}

// Sees ends the test unless a read returns want. It reports whether that took no load.
func (n *Node) Sees(id int64, want string) (hit bool) {
	n.t.Helper()
	return n.SeesIn(n.Rooms, id, want)
}

// SeesIn is Sees for Rooms in another mode.
func (n *Node) SeesIn(rooms *cache.Cache[int64, string], id int64, want string) (hit bool) {
	n.t.Helper()
	before := n.Loads.Load()
	name, err := rooms.Get(n.t.Context(), id)
	if err != nil || name != want {
		n.t.Fatalf("room %d reads %q, %v; want %q", id, name, err, want)
	}
	return n.Loads.Load() == before
}

// Warm reads until it gets a hit. Every read must return want.
func (n *Node) Warm(id int64, want string) {
	n.t.Helper()
	testenv.Eventually(n.t, "a read is a hit", func() bool { return n.Sees(id, want) })
}

// Rename makes a fenced write.
func (n *Node) Rename(ctx context.Context, id int64, name string) error {
	_, err := n.Rooms.Write(ctx, id, func(ctx context.Context, tx pgx.Tx, version int64) (string, error) {
		return name, Upsert(ctx, tx, id, name, version)
	})
	return err
}

// Upsert writes a room.
func Upsert(ctx context.Context, tx pgx.Tx, id int64, name string, version int64) error {
	_, err := tx.Exec(ctx, `INSERT INTO rooms (id, name, version) VALUES ($1, $2, $3)
		ON CONFLICT (id) DO UPDATE SET name = $2, version = $3`, id, name, version)
	return err
}

// Open reserves and renames a room, and leaves the transaction open.
func (n *Node) Open(id int64, name string) (pgx.Tx, *fence.Writer) {
	n.t.Helper()
	ctx := n.t.Context()
	tx, err := n.pool.Begin(ctx)
	Must(n.t, err)
	w := n.Begin(tx)
	n.t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	version, err := w.Reserve(ctx, fence.KeyOf("room", id))
	Must(n.t, err)
	Must(n.t, Upsert(ctx, tx, id, name, version))
	return tx, w
}

// Metric returns the value of a series, named with its labels in alphabetical order: name{a=x,b=y}.
func (n *Node) Metric(series string) float64 {
	n.t.Helper()
	families, err := n.metrics.Gather()
	Must(n.t, err)
	for _, family := range families {
		for _, m := range family.GetMetric() {
			var labels []string
			for _, label := range m.GetLabel() {
				labels = append(labels, label.GetName()+"="+label.GetValue())
			}
			if family.GetName()+"{"+strings.Join(labels, ",")+"}" == series {
				return m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	return 0
}
