// Package repair puts right what the stream of changes cannot: the sweeper ends the reservations
// of writers that died, the patrol compares every fence with its row, and a replay applies past
// changes again. It also runs the worker's background jobs.
package repair

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/lease"
	"github.com/fencepost-cdc/fencepost/internal/logging"
	"github.com/fencepost-cdc/fencepost/internal/metrics"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

// lockTTL is how long a killed patrol or replay keeps the next one waiting.
const lockTTL = 10 * time.Second

// ErrRefused marks a request that is wrong in itself, so that trying again will not help.
var ErrRefused = errors.New("refused")

func refuse(err error) error { return fmt.Errorf("%w: %w", ErrRefused, err) }

// Deps is what a Repairer works with. Only Registry may be nil.
type Deps struct {
	Config   *config.Config
	Pool     *pgxpool.Pool
	Store    *store.Store
	Rules    *rules.Runner
	Log      *zap.Logger
	Metrics  *metrics.Fence
	Registry prometheus.Registerer
}

// Repairer repairs one deployment. It reads the domains' definitions anew for each pass,
// and is safe for concurrent use.
type Repairer struct {
	cfg     *config.Config
	pool    *pgxpool.Pool
	store   *store.Store
	rules   *rules.Runner
	log     *zap.Logger
	metrics *metrics.Fence
	locks   *lease.Locks
	prefix  string
	// overdue has no labels. As a vector it exports nothing before the first sweep.
	overdue *prometheus.GaugeVec
}

// New returns a Repairer, and registers its metrics.
func New(deps Deps) *Repairer {
	prefix := deps.Store.Prefix()
	r := &Repairer{
		cfg: deps.Config, pool: deps.Pool, store: deps.Store, rules: deps.Rules, log: deps.Log, metrics: deps.Metrics,
		locks: lease.New(deps.Store.Redis(), prefix, logging.Slog(deps.Log)), prefix: prefix,
		overdue: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "fencepost_reservations_overdue", Help: "Reservations past their lease whose transactions are still open.",
		}, nil),
	}
	if deps.Registry != nil {
		if err := errors.Join(deps.Registry.Register(r.overdue), deps.Registry.Register(patrolCollector{r})); err != nil {
			r.log.Warn("repair's metrics are not exported", zap.Error(err))
		}
	}
	return r
}

// deployment refuses to go on under another shard count, which would put fences where nobody looks.
func (r *Repairer) deployment(ctx context.Context) (*registry.Deployment, error) {
	d, err := registry.Load(ctx, r.pool, r.prefix)
	if err == nil && d.Shards != r.store.Shards() {
		return nil, fmt.Errorf("%w: the deployment has %d shards and redis.shards is %d; use the worker's config",
			store.ErrOutdated, d.Shards, r.store.Shards())
	}
	return d, err
}

func (r *Repairer) domain(ctx context.Context, name string) (*registry.Domain, error) {
	d, err := r.deployment(ctx)
	if err != nil {
		return nil, err
	}
	domain, err := d.Domain(name)
	if err != nil {
		return nil, refuse(err)
	}
	return domain, r.requireHome(ctx, d)
}

// keyText encodes parts as the worker does, so that "007" finds the row with id 7.
func (r *Repairer) keyText(ctx context.Context, d *registry.Domain, parts []string) (string, error) {
	// A composite key may also be given whole, as copied from a stream entry.
	if len(parts) == 1 && len(d.Key) > 1 {
		if split, err := keys.Split(parts[0]); err == nil && len(split) == len(d.Key) {
			parts = split
		}
	}
	values := make([]any, len(parts))
	for i, part := range parts {
		values[i] = part
	}
	text, err := d.KeyText(ctx, registry.Ask(r.pool), values...)
	if errors.Is(err, registry.ErrBadKey) {
		return "", refuse(err)
	}
	return text, err
}

func pause(ctx context.Context, d time.Duration) error {
	wait.For(ctx, d)
	return ctx.Err()
}
