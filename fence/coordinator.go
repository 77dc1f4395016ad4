package fence

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/client"
	"github.com/fencepost-cdc/fencepost/internal/metrics"
	"github.com/fencepost-cdc/fencepost/internal/registry"
)

// minPoolSize leaves room beside the connections that shared reads and the subscriber keep.
const minPoolSize = 4

// Options tunes a Coordinator. The zero value is ready for use.
type Options struct {
	// Prefix is the worker's redis.prefix. The default is "fencepost".
	Prefix string
	// Timeout bounds each call to Redis. The default is one second.
	Timeout time.Duration
	// WriteWait bounds how long a write waits for other reservations and retries. The default is five
	// seconds. Waiting for a row's lock is bounded by the context and by PostgreSQL's lock_timeout.
	WriteWait time.Duration
	// Metrics receives the cache_* metrics, if set.
	Metrics prometheus.Registerer
	// Logger hears when Redis is lost and regained. The default is slog.Default().
	Logger *slog.Logger
}

// Coordinator is an application's connection to a deployment. It is safe for concurrent use.
type Coordinator client.Core

func (c *Coordinator) core() *client.Core { return (*client.Core)(c) }

// Connect reads the deployment's domains from PostgreSQL, where the worker has recorded them.
// Redis may be down. The pool must lead to the primary; both it and rdb remain the caller's.
func Connect(ctx context.Context, pool *pgxpool.Pool, rdb redis.UniversalClient, options Options) (*Coordinator, error) {
	if problem := options.problem(pool, rdb); problem != "" {
		return nil, fmt.Errorf("fence: %w: %s", ErrInvalid, problem)
	}
	collectors, err := metrics.NewFence(options.Metrics)
	if err != nil {
		return nil, fmt.Errorf("fence: %w", err)
	}
	core, err := client.Connect(ctx, pool, rdb, client.Settings{
		Prefix: cmp.Or(options.Prefix, "fencepost"), Timeout: cmp.Or(options.Timeout, time.Second),
		WriteWait: cmp.Or(options.WriteWait, 5*time.Second), Log: cmp.Or(options.Logger, slog.Default()), Metrics: collectors,
	})
	if errors.Is(err, registry.ErrNewer) {
		return nil, fmt.Errorf("fence: %w: %w", ErrInvalid, err)
	}
	if err != nil {
		return nil, fmt.Errorf("fence: %w", err)
	}
	return (*Coordinator)(core), nil
}

func (o Options) problem(pool *pgxpool.Pool, rdb redis.UniversalClient) string {
	if pool == nil || rdb == nil {
		return "Connect needs a pgx pool and a go-redis client"
	}
	if o.Timeout < 0 || o.WriteWait < 0 {
		return "Timeout and WriteWait cannot be negative; leave them zero for the defaults"
	}
	switch rdb := rdb.(type) {
	case *redis.Client:
		if rdb.Options().PoolSize < minPoolSize {
			return fmt.Sprintf("the Redis client's PoolSize is %d; set it to %d or more", rdb.Options().PoolSize, minPoolSize)
		}
	case *redis.Ring:
		return "a redis.Ring moves keys between servers without telling; use a Client or a ClusterClient"
	}
	return ""
}

// Close stops the Coordinator's background work, and that of its caches.
func (c *Coordinator) Close() { c.core().Close() }

// Key names one key of a domain.
type Key struct {
	Domain string
	Parts  []any
}

// KeyOf returns the key with one value per key column, in the order of the worker's config.
// A value is a string, number, bool, time.Time, []byte, UUID or driver.Valuer; a struct stands for
// its fields. Spelling does not matter: "007" and 7 are one key of an integer column.
func KeyOf(domain string, parts ...any) Key { return Key{Domain: domain, Parts: parts} }

func internalKeys(keys []Key) []client.Key {
	converted := make([]client.Key, len(keys))
	for i, key := range keys {
		converted[i] = client.Key(key)
	}
	return converted
}

// Invalidate makes every node load the keys again. To tie that to a transaction, use package outbox.
func (c *Coordinator) Invalidate(ctx context.Context, keys ...Key) error {
	return c.core().Invalidate(ctx, internalKeys(keys))
}

// InvalidateAll makes every node load every key of a domain again. It takes constant time.
func (c *Coordinator) InvalidateAll(ctx context.Context, domain string) error {
	return c.core().InvalidateAll(ctx, domain)
}

// Barrier waits until the worker has applied everything committed before the call, by anyone.
// Strong reads on every node, and all reads on this one, then see those writes.
// While no worker runs it waits until ctx ends. With outbox.mode poll it covers only the outbox.
func (c *Coordinator) Barrier(ctx context.Context) error { return c.core().Barrier(ctx) }
