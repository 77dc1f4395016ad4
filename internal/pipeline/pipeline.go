// Package pipeline moves committed changes into Redis, once each and in order:
//
//	read and map -> wait until visible, encode -> run rules, apply -> mark, acknowledge
//
// The stages run at once, joined by bounded queues. A batch is whatever is waiting.
package pipeline

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/mapping"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

const (
	// patience is how long a failing Redis is retried. After that the worker lets go of the
	// replication connection, which would otherwise keep PostgreSQL from shutting down.
	patience = 3 * time.Second
	// queryTimeout keeps a connection that died silently from stalling the stream.
	queryTimeout = 30 * time.Second
)

// ErrDiverged means that PostgreSQL's history is not the one that the checkpoint was reached in.
var ErrDiverged = errors.New("the WAL differs from what was applied before; PostgreSQL was restored or failed over")

// Applied describes a batch that is in Redis.
type Applied struct {
	Work *mapping.Work
	// Heartbeat is set if the batch carried one of this session's heartbeats.
	Heartbeat bool
	// CommitTime is that of the last transaction, if there was one.
	CommitTime time.Time
	Took       time.Duration
}

// Pipeline serves one session of the leader. After an error it must not be used again.
type Pipeline struct {
	Config     *config.Config
	Deployment *registry.Deployment
	Pool       *pgxpool.Pool
	Store      *store.Store
	Mapper     *mapping.Mapper
	Rules      *rules.Runner
	Log        *zap.Logger
	// Owner has claimed the checkpoints, which stand at From. The pipeline moves From along.
	Owner string
	From  []xact.Position
	// Observe is called after each batch.
	Observe func(Applied)
}

// batch is Work and the position that it leads to.
type batch struct {
	mapping.Work
	to        xact.Position
	last      witness
	heartbeat bool

	encoded store.Encoded
	// repeated is set if every shard already holds the batch.
	repeated bool
}

// Lowest is the position before which every shard holds everything.
func (p *Pipeline) Lowest() xact.Position { return slices.MinFunc(p.From, xact.Position.Compare) }

// limit is the size of a batch. Shards share it, so that each one's script call stays short.
func (p *Pipeline) limit() int { return store.MaxBatch * min(p.Store.Shards(), 4) }

func (p *Pipeline) encode(b *batch) {
	b.repeated = !p.Lowest().Before(b.to)
	b.encoded = p.Store.Encode(&store.Batch{
		Changes: b.Changes, Events: b.Events, Owner: p.Owner, From: p.From,
		To: b.to, Witness: b.last.String(), MaxLen: p.Config.Streams.MaxLen,
	})
	for shard, at := range p.From {
		if at.Before(b.to) {
			p.From[shard] = b.to
		}
	}
}

// apply moves the checkpoint last, so that a crash repeats the steps before it and loses none.
func (p *Pipeline) apply(ctx context.Context, b *batch) error {
	if b.repeated {
		return nil
	}
	started := time.Now()
	var steps []func(context.Context) error
	if b.Rules.Len() > 0 {
		steps = append(steps, func(ctx context.Context) error { return p.Rules.Run(ctx, &b.Rules) })
	}
	if len(b.Parked) > 0 {
		steps = append(steps, func(ctx context.Context) error { return delivery.Park(ctx, p.Pool, p.Deployment, b.Parked) })
	}
	steps = append(steps, func(ctx context.Context) error { return p.Store.Apply(ctx, b.encoded) })
	for _, step := range steps {
		if err := retry(ctx, step); err != nil {
			return err
		}
	}
	p.Observe(Applied{Work: &b.Work, Heartbeat: b.heartbeat, CommitTime: b.last.committed, Took: time.Since(started)})
	return nil
}

func retry(ctx context.Context, step func(context.Context) error) error {
	policy := &backoff.ExponentialBackOff{InitialInterval: 20 * time.Millisecond, Multiplier: 2, MaxInterval: 500 * time.Millisecond}
	_, err := backoff.Retry(ctx, func() (struct{}, error) {
		ctx, cancel := context.WithTimeout(ctx, queryTimeout)
		defer cancel()
		err := step(ctx)
		if errors.Is(err, store.ErrConflict) || errors.Is(err, store.ErrInvalid) {
			err = backoff.Permanent(err)
		}
		return struct{}{}, err
	}, backoff.WithBackOff(policy), backoff.WithMaxElapsedTime(patience))
	return err
}
