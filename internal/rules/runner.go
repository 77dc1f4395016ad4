package rules

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// pipelineLength bounds the commands of one round trip.
const pipelineLength = 1000

// Runner carries out Actions. It is safe for concurrent use.
// Errors from Redis are classified as by store.Classify.
type Runner struct {
	pool          *pgxpool.Pool
	target        redis.UniversalClient
	prefix, own   string
	log, warnings *zap.Logger
	count         counters
	limit         passLimit
}

// NewRunner deletes from target, sparing Fencepost's keys under prefix. reg may be nil, and so may
// pool if only DeleteMatching is called.
func NewRunner(pool *pgxpool.Pool, target redis.UniversalClient, prefix string, log *zap.Logger, reg prometheus.Registerer) *Runner {
	return &Runner{
		pool: pool, target: target, prefix: prefix, own: keys.Own(prefix),
		log: log, count: newCounters(reg, log), limit: defaultPassLimit,
		warnings: log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core {
			return zapcore.NewSamplerWithOptions(core, time.Minute, 1, 0)
		})),
	}
}

// Run deletes keys, then publishes, then queues the rest for Drain. Call it after the rows are
// visible and before the checkpoint moves. It leaves a as it was, and is safe to repeat.
func (r *Runner) Run(ctx context.Context, a *Actions) error {
	if a.Len() == 0 {
		return nil
	}
	if _, err := r.unlink(ctx, a.pick(kindKey, false)); err != nil {
		return err
	}
	if err := r.publish(ctx, a.pick(kindPublish, false)); err != nil {
		return err
	}
	// Messages go last, so that no pass of Drain reaches one before the patterns it follows.
	patterns := a.pick(kindPattern, true)
	if err := r.enqueue(ctx, slices.Concat(patterns, a.pick(kindKey, true), a.pick(kindPublish, true))); err != nil {
		return err
	}
	r.record(a, patterns)
	return nil
}

// unlink is the only place that deletes. One command per key suits a Cluster, and tells which existed.
func (r *Runner) unlink(ctx context.Context, steps []step) (deleted int64, err error) {
	for chunk := range slices.Chunk(steps, pipelineLength) {
		if chunk, err = r.deletable(ctx, chunk); err != nil {
			return deleted, err
		}
		pipe, replies := r.target.Pipeline(), make([]*redis.IntCmd, len(chunk))
		for i, s := range chunk {
			replies[i] = pipe.Unlink(ctx, s.target)
		}
		_, err = pipe.Exec(ctx)
		for i, s := range chunk {
			existed := replies[i].Val() > 0
			if existed {
				deleted++
				r.count.deleted.WithLabelValues(s.rule).Inc()
			}
			if entry := r.log.Check(zap.DebugLevel, "deleted a key"); entry != nil && (existed || err == nil) {
				entry.Write(zap.String("rule", s.rule), zap.String("key", s.target), zap.String("reason", s.reason), zap.Bool("existed", existed))
			}
		}
		if err != nil {
			return deleted, fmt.Errorf("delete keys of rules: %w", store.Classify(err))
		}
	}
	return deleted, nil
}

// deletable leaves out the keys of this and any other deployment.
func (r *Runner) deletable(ctx context.Context, steps []step) ([]step, error) {
	spare := func(s step) {
		r.skip(s.rule, "own_key", 1, "a delete named one of Fencepost's own keys, which was kept")
	}
	allowed := make([]step, 0, len(steps))
	var doubted []step
	var witnesses []*redis.IntCmd
	pipe := r.target.Pipeline()
	for _, s := range steps {
		switch owned, witness := ownership(s.target, r.own); {
		case owned:
			spare(s)
		case witness != "":
			doubted, witnesses = append(doubted, s), append(witnesses, pipe.Exists(ctx, witness))
		default:
			allowed = append(allowed, s)
		}
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, fmt.Errorf("look for another deployment's keys: %w", store.Classify(err))
	}
	for i, s := range doubted {
		if witnesses[i].Val() > 0 {
			spare(s)
		} else {
			allowed = append(allowed, s)
		}
	}
	return allowed, nil
}

func (r *Runner) publish(ctx context.Context, steps []step) error {
	for chunk := range slices.Chunk(steps, pipelineLength) {
		pipe := r.target.Pipeline()
		for _, s := range chunk {
			pipe.Publish(ctx, s.target, s.message)
		}
		if _, err := pipe.Exec(ctx); err != nil {
			return fmt.Errorf("publish messages of rules: %w", store.Classify(err))
		}
		for _, s := range chunk {
			r.count.messages.WithLabelValues(s.rule).Inc()
		}
	}
	return nil
}
