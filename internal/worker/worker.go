// Package worker is `cdcworker run`: it competes for the lead, sets the deployment up, streams, and
// starts over whenever either server fails it. Each attempt is a session, which trusts nothing
// that an earlier one knew: it reads its position from Redis and its history from PostgreSQL.
package worker

import (
	"context"
	"crypto/tls"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/check"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/metrics"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

// Deps is what a worker needs from its process.
type Deps struct {
	Config     *config.Config
	Pool       *pgxpool.Pool
	Redis      redis.UniversalClient
	RulesRedis redis.UniversalClient
	Log        *zap.Logger
	Registry   prometheus.Registerer
}

// Worker is one process's part in a deployment.
type Worker struct {
	Deps
	Store    *store.Store
	Repairer *repair.Repairer
	engine   *rules.Engine
	runner   *rules.Runner
	metrics  *workerMetrics
	health   health
	lag      lag
	journal  journal
	// lastOwner tells this process's own recent writes to the checkpoint from another worker's.
	lastOwner string
}

// New prepares a worker. It connects to nothing yet.
func New(deps Deps) (*Worker, error) {
	cfg := deps.Config
	engine, err := rules.New(cfg)
	if err != nil {
		return nil, err
	}
	fenceMetrics, err := metrics.NewFence(deps.Registry)
	if err != nil {
		return nil, err
	}
	w := &Worker{
		Deps: deps, engine: engine, journal: journal{log: deps.Log},
		Store:  store.New(deps.Redis, keys.NewLayout(cfg.Redis.Prefix, cfg.Redis.Shards), redisTimeout),
		runner: rules.NewRunner(deps.Pool, deps.RulesRedis, cfg.Redis.Prefix, deps.Log, deps.Registry),
	}
	w.metrics = newMetrics(deps.Registry, &w.health, &w.lag)
	w.Repairer = repair.New(repair.Deps{
		Config: cfg, Pool: deps.Pool, Store: w.Store, Rules: w.runner, Log: deps.Log, Metrics: fenceMetrics, Registry: deps.Registry,
	})
	return w, nil
}

// Run works until ctx ends, then drains and acknowledges. It returns an error only if it could never
// start for a reason that waiting will not cure. Once it has run, it outlasts every failure.
func (w *Worker) Run(ctx context.Context) error {
	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	watching.Go(func() { _ = w.every(ctx, "measure", 2*time.Second, w.measure) })
	watching.Go(func() { _ = w.every(ctx, "unblock", catalogInterval, w.unblock) })

	delays := &backoff.ExponentialBackOff{
		InitialInterval: 50 * time.Millisecond, Multiplier: 2, RandomizationFactor: 0.2, MaxInterval: 2 * time.Second,
	}
	for {
		began := time.Now()
		err := w.attempt(ctx, true, (*session).run)
		if ctx.Err() != nil {
			if err != nil && !errors.Is(err, context.Canceled) {
				w.Log.Warn("stopped before draining; the next worker will repeat the rest", zap.Error(err))
			}
			return nil
		}
		if hopeless(err) && !w.health.hasRun() {
			return errors.Join(err, w.unblockBeforeExit(ctx, err))
		}
		if role, _ := w.health.read(); err != nil && (role == Leading || errors.Is(err, context.DeadlineExceeded)) {
			// After a failover or a partition, each idle connection would cost a timeout of its own.
			w.Pool.Reset()
		}
		w.health.become(Reconnecting, err)
		if err == nil || time.Since(began) > 10*time.Second {
			delays.Reset()
		}
		if err != nil {
			w.metrics.failures.WithLabelValues("session").Inc()
			w.journal.report("session", "not streaming; trying again", err)
			wait.For(ctx, delays.NextBackOff())
		}
	}
}

// Setup does what Run does on its first start, and returns. With reshard it first changes the shard count.
func (w *Worker) Setup(ctx context.Context, reshard bool) error {
	if reshard {
		if err := w.lead(ctx, false, (*session).reshard); err != nil {
			return err
		}
	}
	return w.attempt(ctx, false, func(s *session, ctx context.Context) error {
		if err := s.open(ctx); err != nil {
			return err
		}
		return s.catchUpFromOutbox(ctx)
	})
}

// attempt checks, takes the lead and runs one session.
func (w *Worker) attempt(ctx context.Context, standby bool, work func(*session, context.Context) error) error {
	limited, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	found, err := check.Startup(limited, check.Target{Config: w.Config, Pool: w.Pool, Store: w.Store, RulesRedis: w.RulesRedis, Engine: w.engine})
	if err != nil {
		return err
	}
	blocking := found.Errors()
	if w.health.hasRun() {
		// This config has fitted the tables, so a migration broke it. What still works must go on.
		blocking = slices.DeleteFunc(blocking, catalog.Finding.AboutTable)
	}
	if len(blocking) > 0 {
		return blocking
	}
	w.journal.findings("startup", found)
	return w.lead(ctx, standby, work)
}

// hopeless reports whether only a person can cure err.
func hopeless(err error) bool {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return strings.HasPrefix(pgErr.Code, "28") || pgErr.Code == "3D000" || pgErr.Code == "42501"
	}
	_, found := errors.AsType[catalog.Findings](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return found || untrusted || errors.Is(err, store.ErrAuth) || errors.Is(err, store.ErrInvalid) || errors.Is(err, registry.ErrNewer)
}

// endsSession wraps an error of a periodic task that the session cannot go on after.
type endsSession struct{ error }

func (e endsSession) Unwrap() error { return e.error }

// every runs pass now and then at each interval, until ctx ends or a pass ends the session.
func (w *Worker) every(ctx context.Context, task string, interval time.Duration, pass func(context.Context) error) error {
	for ctx.Err() == nil {
		next := time.Now().Add(wait.Jitter(interval))
		err := within(ctx, checkTimeout, pass)
		if _, ends := errors.AsType[endsSession](err); ends {
			return err
		}
		if err != nil && ctx.Err() == nil {
			w.taskFailed(task, err)
		}
		wait.For(ctx, time.Until(next))
	}
	return nil
}

func (w *Worker) taskFailed(task string, err error) {
	w.metrics.failures.WithLabelValues(task).Inc()
	w.journal.report(task, "a periodic task failed, and will be tried again", err)
}
