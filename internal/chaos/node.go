package main

import (
	"context"
	"errors"
	"net"
	"net/rpc"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
)

// The environment of a client process.
const (
	listenEnv   = "CHAOS_NODE_LISTEN"
	postgresEnv = "CHAOS_NODE_POSTGRES"
	redisEnv    = "CHAOS_NODE_REDIS"
)

// The domains of config.yaml.
const (
	registerDomain    = "register"
	counterDomain     = "counter"
	versionlessDomain = "versionless"
)

var tables = map[string]string{registerDomain: "registers", counterDomain: "counters", versionlessDomain: "counters"}

const (
	withinBound = 500 * time.Millisecond
	callTimeout = 3 * time.Second
)

// cached is a row's value, and when it came from PostgreSQL. The time serves only to count hits.
type cached struct {
	Value int64
	At    time.Time
}

// Node is an application process. It does what it is asked over net/rpc, through the public packages
// alone, and judges nothing: what it knew would be lost when it is killed.
type Node struct {
	pool        *pgxpool.Pool
	coordinator *fence.Coordinator
	caches      map[string]*cache.Cache[int, cached]
}

func serveNode(listen, postgresURL, redisURL string) error {
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, postgresURL+"&pool_max_conns=12")
	if err != nil {
		return err
	}
	options, err := redis.ParseURL(redisURL)
	if err != nil {
		return err
	}
	n := &Node{pool: pool, caches: map[string]*cache.Cache[int, cached]{}}
	if n.coordinator, err = fence.Connect(ctx, pool, redis.NewClient(options), fence.Options{}); err != nil {
		return err
	}
	for domain, table := range tables {
		n.caches[domain], err = cache.New(n.coordinator, cache.Options[int, cached]{Domain: domain, Load: n.loader(table), LoadTimeout: callTimeout})
		if err != nil {
			return err
		}
	}
	if err := rpc.Register(n); err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", listen)
	if err != nil {
		return err
	}
	rpc.Accept(listener)
	return errors.New("the listener failed")
}

func (n *Node) loader(table string) func(context.Context, int) (cached, int64, error) {
	return func(ctx context.Context, key int) (c cached, version int64, err error) {
		err = n.pool.QueryRow(ctx, "SELECT value, version FROM "+table+" WHERE key = $1", key).Scan(&c.Value, &version)
		// Now and then a slow loader, whose row is old by the time that it is cached.
		if time.Now().UnixMicro()%8 == 0 {
			time.Sleep(30 * time.Millisecond)
		}
		c.At = time.Now()
		return c, version, err
	}
}

// Read asks for one key.
type Read struct {
	Domain string
	Key    int
	Within bool
}

// Answer is what a Read returned. Value is zero if there is no row.
type Answer struct {
	Value int64
	Hit   bool
}

// Read reads through a cache.
func (n *Node) Read(r Read, answer *Answer) error {
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	c, began := n.caches[r.Domain], time.Now()
	if r.Within {
		c = c.With(cache.Within(withinBound))
	}
	got, err := c.Get(ctx, r.Key)
	if errors.Is(err, cache.ErrNotFound) {
		return nil
	}
	*answer = Answer{Value: got.Value, Hit: got.At.Before(began)}
	return err
}

// Barrier waits for the worker, for up to limit.
func (n *Node) Barrier(limit time.Duration, _ *bool) error {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	return n.coordinator.Barrier(ctx)
}

// Write makes a fenced write, and says what its caller was told.
func (n *Node) Write(w Write, told *Outcome) error {
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	if w.Abandon {
		*told = n.abandon(ctx, w)
		return nil
	}
	_, err := n.caches[w.Domain].Write(ctx, w.Key, func(ctx context.Context, tx pgx.Tx, version int64) (cached, error) {
		return cached{Value: w.ID, At: time.Now()}, w.apply(ctx, tx, version)
	})
	switch {
	case err == nil:
		*told = committed
	case errors.Is(err, fence.ErrCommitUnknown):
		*told = unknown
	default:
		*told = undone
	}
	return nil
}

// abandon ends the transaction and never tells the Writer, as a process that died would.
func (n *Node) abandon(ctx context.Context, w Write) Outcome {
	return transact(ctx, n.pool, func(tx pgx.Tx) error {
		version, err := n.coordinator.Begin(tx).Reserve(ctx, fence.KeyOf(w.Domain, w.Key))
		if err != nil {
			return err
		}
		return w.apply(ctx, tx, version)
	})
}
