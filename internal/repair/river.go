package repair

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/rivermigrate"
	"github.com/riverqueue/river/rivertype"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/fencepost-cdc/fencepost/internal/logging"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

const (
	schema = "fencepost"
	// stopPatience keeps River's retries against a dead PostgreSQL from delaying a shutdown.
	stopPatience = 3 * time.Second
)

// MigrateJobs brings River's tables in schema fencepost up to date. Several processes may call it at once.
func MigrateJobs(ctx context.Context, pool *pgxpool.Pool) error {
	if err := migrateJobs(ctx, pool); err != nil {
		return fmt.Errorf("migrate the job tables in schema fencepost: %w", err)
	}
	return nil
}

func migrateJobs(ctx context.Context, pool *pgxpool.Pool) error {
	migrator, err := rivermigrate.New(riverpgxv5.New(pool), &rivermigrate.Config{Schema: schema, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	// An error here may be another process's migration under way. If not, it comes again below.
	if state, err := migrator.Validate(ctx, nil); err == nil && state.OK {
		return nil
	}
	// River needs a transaction per step, so the lock is held beside them, outside a pool that may be small.
	conn, err := pgx.ConnectConfig(ctx, pool.Config().ConnConfig)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SET LOCAL idle_in_transaction_session_timeout = '60s'; SELECT pg_advisory_xact_lock(1178947140, 1)`); err != nil {
			return err
		}
		_, err := migrator.Migrate(ctx, rivermigrate.DirectionUp, nil)
		return err
	})
}

// choreArgs is the one kind of River job. What is to be done lives in Fencepost's own tables,
// so a job that is lost loses nothing.
type choreArgs struct {
	Chore string `json:"chore"`
}

func (choreArgs) Kind() string { return "fencepost_chore" }

// RunJobs runs the patrol, outbox pruning, the trailing slot and the rules' tasks until ctx ends,
// and then returns nil. It is for the leading worker alone. A job that fails is told to failed, and tried again.
func (r *Repairer) RunJobs(ctx context.Context, failed func(job string, err error)) error {
	if err := r.runJobs(ctx, failed); err != nil && ctx.Err() == nil {
		return fmt.Errorf("start the background jobs: %w", err)
	}
	return nil
}

func (r *Repairer) runJobs(ctx context.Context, failed func(job string, err error)) error {
	chores, err := r.chores(ctx)
	if err != nil {
		return err
	}
	// Whatever is in the queue was left by an earlier leader.
	limited, cancel := context.WithTimeout(ctx, queryPatience)
	defer cancel()
	if _, err := r.pool.Exec(limited, `DELETE FROM fencepost.river_job WHERE queue = $1`, registry.JobQueue(r.prefix)); err != nil {
		return err
	}
	workers := river.NewWorkers()
	river.AddWorker(workers, river.WorkFunc(func(ctx context.Context, job *river.Job[choreArgs]) error {
		if c := chores[job.Args.Chore]; c != nil {
			return c.work(ctx, func(err error) { failed(job.Args.Chore, err) })
		}
		return nil
	}))
	poll := time.Second
	for _, c := range chores {
		poll = min(poll, c.tick)
	}
	client, err := river.NewClient(riverpgxv5.New(r.pool), &river.Config{
		Schema: schema, Workers: workers, Queues: map[string]river.QueueConfig{registry.JobQueue(r.prefix): {MaxWorkers: 2 * len(chores)}},
		// Poolers drop LISTEN. River's own leader would be one for all deployments in the schema, and is not needed.
		PollOnly: true, LeaderElectionDisabled: true, FetchPollInterval: poll, MaxAttempts: 1, JobTimeout: -1,
		Logger: logging.Slog(r.log.Named("river").WithOptions(zap.IncreaseLevel(max(zapcore.WarnLevel, r.log.Level())))),
	})
	if err != nil {
		return err
	}
	if err := client.Start(ctx); err != nil {
		return err
	}
	var tickers sync.WaitGroup
	for name, c := range chores {
		tickers.Go(func() { r.schedule(ctx, client, name, c) })
	}
	tickers.Wait()
	select {
	case <-client.Stopped():
	case <-time.After(stopPatience):
	}
	return nil
}

// schedule inserts a job whenever the chore is due. A job that was killed stays "running" for good,
// so it is unique only within its second.
func (r *Repairer) schedule(ctx context.Context, client *river.Client[pgx.Tx], name string, c *chore) {
	options := &river.InsertOpts{Queue: registry.JobQueue(r.prefix), UniqueOpts: river.UniqueOpts{
		ByArgs: true, ByQueue: true, ByPeriod: time.Second,
		ByState: []rivertype.JobState{rivertype.JobStateAvailable, rivertype.JobStatePending, rivertype.JobStateRunning, rivertype.JobStateScheduled},
	}}
	for delay := time.Duration(0); wait.For(ctx, delay); {
		limited, cancel := context.WithTimeout(ctx, queryPatience)
		due, err := c.due(limited)
		if due && err == nil {
			_, err = client.Insert(limited, choreArgs{Chore: name}, options)
		}
		cancel()
		if delay = wait.Jitter(c.tick); err != nil && !errors.Is(err, context.Canceled) {
			r.log.Warn("a job could not be scheduled", zap.String("job", name), zap.Error(err))
			delay = retryAfter
		}
	}
}

// tidyJobs stands in for the cleaner that River runs only on its own leader.
func (r *Repairer) tidyJobs(ctx context.Context) error {
	_, err := r.pool.Exec(ctx, `
		DELETE FROM fencepost.river_job WHERE queue = $1
		AND (finalized_at < now() - interval '1 minute' OR created_at < now() - interval '1 day')`, registry.JobQueue(r.prefix))
	return err
}
