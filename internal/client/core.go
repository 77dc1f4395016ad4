// Package client is the machinery behind packages fence and cache, kept here so that neither has
// to export what the other needs: definitions, Redis's health, local invalidation and the write path.
package client

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/metrics"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// Settings are fence.Options with their defaults filled in.
type Settings struct {
	Prefix    string
	Timeout   time.Duration
	WriteWait time.Duration
	Log       *slog.Logger
	Metrics   *metrics.Fence
}

// Core is one process's connection to one deployment. Its fields are unexported so that
// fence.Coordinator, which is the same type under another name, shows none.
type Core struct {
	settings Settings
	pool     *pgxpool.Pool
	rdb      redis.UniversalClient
	view     atomic.Pointer[View]
	// distrust is why reads bypass Redis, or nil.
	distrust atomic.Pointer[error]
	// wake asks for the definitions to be read again, and doubt for Redis to be tried.
	wake, doubt chan struct{}
	local       local
	watermark   watermark

	life       context.Context //nolint:containedctx // ends the background goroutines, which start lazily
	stop       context.CancelFunc
	background sync.WaitGroup

	mu     sync.Mutex
	caches map[string]func()
}

// View is the deployment as last read. It is replaced only when something in it changes.
type View struct {
	*registry.Deployment
	Store *store.Store
}

// Key is a key of a domain, as Go values.
type Key struct {
	Domain string
	Parts  []any
}

// Source is a resolved Key.
type Source struct {
	Ref    keys.Ref
	Domain *registry.Domain
}

// Connect needs PostgreSQL. Redis may be down.
func Connect(ctx context.Context, pool *pgxpool.Pool, rdb redis.UniversalClient, settings Settings) (*Core, error) {
	c := &Core{settings: settings, pool: pool, rdb: rdb, wake: make(chan struct{}, 1), doubt: make(chan struct{}, 1), caches: map[string]func(){}}
	if err := c.Reload(ctx); err != nil {
		return nil, err
	}
	c.life, c.stop = context.WithCancel(context.WithoutCancel(ctx))
	c.background.Go(c.maintain)
	return c, nil
}

// Close stops the background work. From then on reads go to PostgreSQL.
func (c *Core) Close() {
	c.mu.Lock()
	c.stop()
	caches := c.caches
	c.caches = map[string]func(){}
	c.mu.Unlock()
	c.background.Wait()
	closed := fmt.Errorf("%w: the Coordinator is closed", store.ErrInvalid)
	c.distrust.Store(&closed)
	c.local.dropAll()
	c.View().Store.Close()
	for _, stop := range caches {
		stop()
	}
}

// spawn starts background work, unless the core is closed.
func (c *Core) spawn(work func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() == nil {
		c.background.Go(work)
	}
}

// View returns the current definitions.
func (c *Core) View() *View { return c.view.Load() }

// Settings returns what the core was connected with.
func (c *Core) Settings() *Settings { return &c.settings }

// Pool returns the application's pool.
func (c *Core) Pool() *pgxpool.Pool { return c.pool }

// Reload reads the definitions again.
func (c *Core) Reload(ctx context.Context) error {
	d, err := registry.Load(ctx, c.pool, c.settings.Prefix)
	if err != nil {
		return err
	}
	if d.Epoch == 0 {
		return fmt.Errorf("the deployment is %w yet: its first start has not finished; see the worker's log", registry.ErrNotSetUp)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	old, next := c.View(), &View{Deployment: d}
	if old != nil {
		// A domain that was removed stays known, and closed, so that its caches fall back instead of failing.
		for name, was := range old.Domains {
			if d.Domains[name] == nil {
				gone := *was
				gone.Problem, d.Domains[name] = "removed from the worker's config", &gone
			}
		}
		if old.ID == d.ID && old.Shards == d.Shards && old.Mode == d.Mode && old.Lease == d.Lease &&
			maps.EqualFunc(old.Domains, d.Domains, func(a, b *registry.Domain) bool {
				return a.Fingerprint == b.Fingerprint && a.Problem == b.Problem && a.Sparse == b.Sparse
			}) {
			return nil
		}
	}
	if old != nil && old.Shards == d.Shards {
		next.Store = old.Store
	} else {
		next.Store = store.New(c.rdb, d.Layout(), c.settings.Timeout)
	}
	c.view.Store(next)
	if old != nil {
		c.local.dropAll()
		if old.Store != next.Store {
			old.Store.Close()
		}
	}
	return nil
}

// Domain looks a domain up, reading the definitions again if it is unknown.
func (c *Core) Domain(ctx context.Context, name string) (*registry.Domain, error) {
	if c.View().Domains[name] == nil {
		if err := c.Reload(ctx); err != nil {
			return nil, err
		}
	}
	return c.View().Domain(name)
}

// Resolve encodes keys under one view. ask runs the query that some key types need.
func (c *Core) Resolve(ctx context.Context, ask registry.AskText, wanted []Key) (*View, []Source, error) {
	view, sources := c.View(), make([]Source, len(wanted))
	for i, key := range wanted {
		d, err := view.Domain(key.Domain)
		if err != nil {
			// It may be new. Asking PostgreSQL here could wait for ever on a pool that writers have drained.
			c.Refresh()
			return nil, nil, err
		}
		if err := d.Fenceable(); err != nil {
			return nil, nil, err
		}
		text, err := d.KeyText(ctx, ask, key.Parts...)
		if err != nil {
			return nil, nil, err
		}
		sources[i] = Source{Ref: view.Store.Ref(d.Name, text), Domain: d}
	}
	return view, sources, nil
}

// AddCache claims a cache's name, and has stop called on Close.
func (c *Core) AddCache(name string, stop func()) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() != nil {
		return errors.New("the Coordinator is closed")
	}
	if c.caches[name] != nil {
		return fmt.Errorf("there already is a cache named %q, and the two would share entries; give this one another Name", name)
	}
	c.caches[name] = stop
	return nil
}

// Count records an operation on a fence.
func (c *Core) Count(domain, operation string, err error) {
	result := "ok"
	for class, name := range results {
		if errors.Is(err, class) {
			result = name
		}
	}
	if err != nil && result == "ok" {
		result = "error"
	}
	c.settings.Metrics.Operations.WithLabelValues(domain, operation, result).Inc()
}

var results = map[error]string{
	store.ErrUnavailable: "unavailable", store.ErrTimeout: "timeout", store.ErrAuth: "auth",
	store.ErrInvalid: "invalid", store.ErrConflict: "conflict",
}
