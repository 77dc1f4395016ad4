package teardown

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/lease"
	"github.com/fencepost-cdc/fencepost/internal/primaries"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

const redisTimeout = 5 * time.Second

func (p *Plan) store() *store.Store {
	return store.New(p.target.Redis, keys.NewLayout(p.own.Prefix, p.own.Shards), redisTimeout)
}

func (p *Plan) surveyRedis(ctx context.Context) error {
	s := p.store()
	shards, err := s.Progress(ctx)
	if err != nil {
		return err
	}
	foreign := slices.IndexFunc(shards, func(shard store.Progress) bool { return shard.Deployment != "" && shard.Deployment != p.own.ID })
	if foreign < 0 && p.own.Mode == config.OutboxPoll {
		if _, held, err := lease.New(p.target.Redis, p.own.Prefix, nil).Lookup(ctx, registry.PollLease); err != nil {
			return err
		} else if held {
			return ErrLeaderRuns
		}
	}
	if !p.target.Force {
		if foreign >= 0 {
			return fmt.Errorf("prefix %q belongs to another deployment, of another database or of a dropped schema (last led by %s)",
				p.own.Prefix, shards[foreign].Leader)
		}
		if err := p.refuseTwin(ctx, s, shards[0]); err != nil {
			return err
		}
	}
	var invalidations, events []*redis.IntCmd
	_, err = p.target.Redis.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for shard := range s.Shards() {
			invalidations, events = append(invalidations, pipe.XLen(ctx, s.Invalidations(shard))), append(events, pipe.XLen(ctx, s.Events(shard)))
		}
		return nil
	})
	if err != nil {
		return store.Classify(err)
	}
	for shard := range s.Shards() {
		p.Invalidations, p.Events = p.Invalidations+invalidations[shard].Val(), p.Events+events[shard].Val()
	}
	var count atomic.Int64
	err = p.scan(ctx, func(_ context.Context, page []string) error {
		count.Add(int64(len(page)))
		return nil
	})
	p.Keys = count.Load()
	return err
}

// refuseTwin protects the original when this database is a copy, which has the same id. No worker
// leads here, so one that still moves the checkpoint is the original's.
func (p *Plan) refuseTwin(ctx context.Context, s *store.Store, before store.Progress) error {
	if before.Deployment == "" || before.Idle() >= registry.AliveWithin {
		return nil
	}
	wait.For(ctx, min(registry.AliveWithin-before.Idle(), registry.AliveWithin))
	shards, err := s.Progress(ctx)
	if err == nil && shards[0].AppliedAt.After(before.AppliedAt) {
		return fmt.Errorf("%s is writing to prefix %q, from another copy of this database", shards[0].Leader, p.own.Prefix)
	}
	return err
}

func (p *Plan) clearRedis(ctx context.Context) error {
	s := p.store()
	records := make([]string, s.Shards())
	for shard := range records {
		records[shard] = s.Record(shard)
	}
	if err := p.unlink(ctx, records); err != nil {
		return err
	}
	return p.scan(ctx, p.unlink)
}

// unlink names one key in each command, since the keys of a page may be in different slots.
func (p *Plan) unlink(ctx context.Context, page []string) error {
	_, err := p.target.Redis.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for _, key := range page {
			pipe.Unlink(ctx, key)
		}
		return nil
	})
	return store.Classify(err)
}

// scan pages through the prefix's keys. It leaves out the counter of fencing tokens: what they
// guard outlives the deployment, and must never see an old token again.
func (p *Plan) scan(ctx context.Context, visit func(context.Context, []string) error) error {
	own := keys.Own(p.own.Prefix)
	return store.Classify(primaries.Each(ctx, p.target.Redis, func(ctx context.Context, node *redis.Client) error {
		for cursor := uint64(0); ; {
			page, next, err := node.Scan(ctx, cursor, own+"*", 1000).Result()
			if err == nil {
				err = visit(ctx, slices.DeleteFunc(page, func(key string) bool { return key == keys.TokenCounter(p.own.Prefix) }))
			}
			if cursor = next; err != nil || cursor == 0 {
				return err
			}
		}
	}))
}
