package worker

import (
	"context"
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/fencepost-cdc/fencepost/internal/check"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/pipeline"
	"github.com/fencepost-cdc/fencepost/internal/recovery"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

const catalogInterval = 2 * time.Second

// startUpkeep starts the leader's periodic tasks. Each has its own goroutine, so that one that
// waits on a lock holds up no other.
func (s *session) startUpkeep(ctx context.Context, group *errgroup.Group) {
	start := func(task string, interval time.Duration, pass func(context.Context) error) {
		group.Go(func() error { return s.every(ctx, task, interval, pass) })
	}
	start("sweep", time.Second, func(ctx context.Context) error {
		_, err := s.Repairer.Sweep(ctx)
		return err
	})
	start("rearm", 500*time.Millisecond, s.rearm)
	start("trim", time.Second, s.trim)
	start("catalog", catalogInterval, s.followCatalog)
	start("server", time.Second, s.serverWatch())
}

func (s *session) startJobs(ctx context.Context, group *errgroup.Group) {
	group.Go(func() error {
		for ctx.Err() == nil {
			if err := s.Repairer.RunJobs(ctx, s.taskFailed); err != nil && ctx.Err() == nil {
				s.taskFailed("jobs", err)
			}
			wait.For(ctx, time.Second)
		}
		return nil
	})
}

// heartbeat gives the slot something to confirm when the published tables are quiet, and proves the whole path.
func (s *session) heartbeat(ctx context.Context) error {
	_, err := s.Pool.Exec(ctx, `SELECT set_config('synchronous_commit', 'local', true), pg_logical_emit_message(true, $1, $2::text)`,
		pipeline.HeartbeatPrefix, s.owner)
	return err
}

func (s *session) rearm(ctx context.Context) error {
	shards, err := s.Store.Progress(ctx)
	if err != nil || !slices.ContainsFunc(shards, func(p store.Progress) bool { return p.Distrust != nil }) {
		return err
	}
	armed, err := recovery.Rearm(ctx, s.Pool, s.Store)
	if armed > 0 {
		s.metrics.resets.WithLabelValues("redis_lost_data").Inc()
		s.Log.Warn("reset the caches: Redis restarted, failed over or was flushed", zap.Int("shards", armed))
	}
	return err
}

func (s *session) trim(ctx context.Context) error {
	limit := s.Config.Streams.MaxLen
	longest, err := s.Store.Trim(ctx, limit, s.Config.Streams.MaxAge)
	if err != nil {
		return err
	}
	s.metrics.eventsLength.Set(float64(longest))
	if longest > int64(limit)+int64(limit)/2+1000 {
		s.journal.report("events", "an events stream is growing past streams.max_len",
			errors.New("a consumer group has not acknowledged its entries; find it with XINFO GROUPS, and remove it with XGROUP DESTROY if it is abandoned"))
	}
	return nil
}

// followCatalog notices the migrations that the WAL is silent about.
func (s *session) followCatalog(ctx context.Context) error {
	// A deposed leader may have an older config. Its stream is about to fail, and says why.
	if leads, err := s.leads(ctx); err != nil || !leads {
		return err
	}
	if now, err := registry.Load(ctx, s.Pool, s.deployment.Prefix); err != nil {
		return err
	} else if now.Events != s.deployment.Events {
		return endsSession{errors.New("the deployment that delivered the events is gone; taking them over")}
	}
	published, err := s.keeper.Publish(ctx)
	if err != nil {
		return err
	}
	s.journal.findings("catalog", published.Findings)
	if identity, _ := published.Identity(); identity != s.publications {
		return endsSession{errors.New("a publication was dropped")}
	}
	if err := s.keeper.NoteBroken(ctx, published); err != nil {
		return err
	}
	s.pipeline.Mapper.SetPlan(published.Plan)
	return s.define(ctx, published)
}

func (s *session) define(ctx context.Context, published deployment.Published) error {
	domains, reset, err := s.keeper.Define(ctx, published)
	if err != nil {
		return err
	}
	for _, name := range reset {
		s.metrics.resets.WithLabelValues("domain_changed").Inc()
		if d := domains[name]; d != nil && d.Problem != "" {
			s.Log.Error("closed a domain: its reads go to PostgreSQL", zap.String("domain", name), zap.String("problem", d.Problem))
		} else {
			s.Log.Info("reset a domain: its table or definition changed", zap.String("domain", name))
		}
	}
	if err := s.followRuleTables(ctx, published); err != nil {
		return err
	}
	return s.keeper.FollowOutboxes(ctx, published, func(table string, from xact.LSN) error { return s.reportOutboxGap(ctx, table, from) })
}

// serverWatch also ends the session when PostgreSQL keeps refusing queries. A shutdown spares the
// replication connection until all is acknowledged, which redis.wait_replicas can put off for ever.
func (s *session) serverWatch() func(context.Context) error {
	const tolerated = 2
	failures := 0
	return func(ctx context.Context) error {
		err := s.checkServer(ctx)
		if failures++; err == nil || errors.Is(err, context.Canceled) {
			failures = 0
		} else if failures > tolerated {
			return endsSession{err}
		}
		return err
	}
}

func (s *session) checkServer(ctx context.Context) error {
	if s.conn != nil {
		if found, err := check.SynchronousStandby(ctx, s.Pool); err != nil {
			return err
		} else if len(found) > 0 {
			// Draining would wait for commits that wait for this very connection.
			_, err := s.Pool.Exec(ctx, `SELECT pg_terminate_backend(pid) FROM pg_stat_replication WHERE pid = $1::int8`, int64(s.pid))
			return endsSession{errors.Join(found, err)}
		}
	}
	incarnation, err := deployment.Incarnation(ctx, s.Pool, s.deployment.Prefix)
	if err == nil && incarnation != s.incarnation {
		return endsSession{errors.New("PostgreSQL crashed, failed over or was restored")}
	}
	return err
}

func (s *session) rescuer() func(context.Context) error {
	var rescuer delivery.Rescuer
	marked := false
	return func(ctx context.Context) error {
		// Rows carried over from the last epoch are in Redis by now. A crash may have kept that from being noted.
		if !marked {
			if err := delivery.MarkPlaced(ctx, s.Pool, s.deployment, s.deployment.Start); err != nil {
				return err
			}
			marked = true
		}
		slot, err := decoder.ReadSlot(ctx, s.Pool, s.Config.Postgres.Slot)
		if err != nil {
			return err
		}
		rescued, err := rescuer.Pass(ctx, s.Pool, s.deployment, slot.Confirmed)
		if rescued > 0 {
			s.Log.Warn("requeued outbox rows that the slot had skipped", zap.Int64("rows", rescued))
		}
		return err
	}
}
