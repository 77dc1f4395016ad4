package worker

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/mapping"
	"github.com/fencepost-cdc/fencepost/internal/pipeline"
	"github.com/fencepost-cdc/fencepost/internal/recovery"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// session is one spell as the leader.
type session struct {
	*Worker
	owner  string
	keeper *deployment.Keeper
	// conn is nil when polling. pid is its server process.
	conn *decoder.Conn
	pid  uint32

	// open sets the rest.
	deployment   *registry.Deployment
	publications string
	incarnation  string
	slot         decoder.Slot
	// furthest is the checkpoint that has come furthest.
	furthest store.Checkpoint
	pipeline *pipeline.Pipeline
}

// open sets up whatever is missing, decides whether the history is unbroken, and claims the checkpoints.
func (s *session) open(ctx context.Context) error {
	s.health.become(Starting, nil)
	published, err := s.install(ctx)
	if err != nil {
		return err
	}
	h, err := s.examine(ctx)
	if err != nil {
		return err
	}
	if err := within(ctx, checkTimeout, func(ctx context.Context) error { return s.define(ctx, published) }); err != nil {
		return err
	}
	first := s.deployment.Epoch == 0
	if first {
		// No client runs before the first epoch, so the shards are armed without a reset entry.
		if err := within(ctx, checkTimeout, s.arm); err != nil {
			return err
		}
	}
	if h.broken != "" {
		if err := s.newEpoch(ctx, h); err != nil {
			return err
		}
	} else if slices.ContainsFunc(h.shards, func(p store.Progress) bool { return p.Epoch != "" && p.Incarnation != s.incarnation }) {
		if err := s.clearRuleKeys(ctx, "PostgreSQL may have taken commits back", everyRule); err != nil {
			return err
		}
	}
	from, err := s.claim(ctx, h.shards, first)
	if err != nil {
		return err
	}
	s.pipeline = &pipeline.Pipeline{
		Config: s.Config, Deployment: s.deployment, Pool: s.Pool, Store: s.Store, Rules: s.runner, Log: s.Log,
		Mapper: mapping.New(s.Config, s.deployment, s.engine, published.Plan), Owner: s.owner, From: from, Observe: s.observe,
	}
	return nil
}

// claim takes over every checkpoint, resetting the shards whose caches it cannot vouch for.
func (s *session) claim(ctx context.Context, shards []store.Progress, first bool) ([]xact.Position, error) {
	host, _ := os.Hostname()
	from, reasons := make([]xact.Position, len(shards)), map[string]bool{}
	s.lastOwner = s.owner
	for shard, held := range shards {
		now := store.Checkpoint{
			Deployment: s.deployment.ID, Epoch: s.deployment.EpochID, Incarnation: s.incarnation,
			Owner: s.owner, Leader: fmt.Sprintf("%s (pid %d)", host, os.Getpid()),
		}
		if held.Epoch == now.Epoch {
			now.Position, now.Witness = held.Position, held.Witness
		}
		reason := resetReason(held.Checkpoint, now, s.slot.Confirmed)
		if first {
			reason = ""
		}
		if err := s.Store.Claim(ctx, shard, held.Checkpoint, now, reason != ""); err != nil {
			return nil, err
		}
		if reason != "" && !reasons[reason] {
			reasons[reason] = true
			s.metrics.resets.WithLabelValues(reason).Inc()
			s.Log.Warn("reset the caches: continuity cannot be proved", zap.String("reason", reason))
		}
		if from[shard] = now.Position; !now.Position.Before(s.furthest.Position) {
			s.furthest = now
		}
	}
	// Only a reshard that failed halfway leaves Redis with another count than PostgreSQL.
	if slices.ContainsFunc(shards, func(p store.Progress) bool { return errors.Is(p.Distrust, store.ErrOutdated) }) {
		return from, s.Store.Resize(ctx, s.Store.Shards())
	}
	return from, nil
}

// resetReason says why what a shard has cached may be wrong, or nothing if it is not.
func resetReason(held, now store.Checkpoint, confirmed xact.LSN) string {
	switch {
	case held.Epoch == "":
		return "checkpoint_missing"
	case held.Epoch != now.Epoch:
		return "new_epoch"
	case held.Incarnation != now.Incarnation:
		return "postgres_recovered"
	case held.Position.LSN < confirmed:
		return "checkpoint_behind"
	}
	return ""
}

func (s *session) arm(ctx context.Context) error {
	_, err := recovery.Rearm(ctx, s.Pool, s.Store)
	return err
}

func (s *session) reshard(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	d, err := registry.Load(ctx, s.Pool, s.Config.Redis.Prefix)
	if err != nil || d.Shards == s.Config.Redis.Shards {
		return err
	}
	if d.Slot != s.Config.Postgres.Slot {
		return catalog.Findings{{Subject: "deployment", Problem: "its slot is " + d.Slot, Fix: "change nothing but redis.shards"}}
	}
	if err := deployment.Reshard(ctx, s.Pool, s.Redis, d, s.Config.Redis.Shards); err != nil {
		return err
	}
	return s.arm(ctx)
}
