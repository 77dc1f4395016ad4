package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// requireHome refuses a Redis that is not d's. In the wrong one a patrol would find no drift, and an
// invalidation would reach nobody. An empty one may have been flushed, so it passes unless a worker would have been there.
func (r *Repairer) requireHome(ctx context.Context, d *registry.Deployment) error {
	const fix = "give redis.url as the worker has it"
	for began := time.Now(); ; {
		shards, err := r.store.Progress(ctx)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(shards, func(p store.Progress) bool { return p.Deployment != "" && p.Deployment != d.ID }) {
			return fmt.Errorf("in this Redis, prefix %q belongs to another deployment; %s", r.prefix, fix)
		}
		if slices.ContainsFunc(shards, func(p store.Progress) bool { return p.Deployment == d.ID || p.Distrust == nil }) {
			return nil
		}
		streaming, err := r.streaming(ctx)
		if err != nil {
			return err
		}
		if !streaming {
			r.log.Warn("this Redis holds nothing of the deployment; unless it was just flushed, " + fix)
			return nil
		}
		if time.Since(began) > registry.SilentAfter {
			return errors.New("a worker is streaming, but not into this Redis; " + fix)
		}
		if err := pause(ctx, confirmPoll); err != nil {
			return err
		}
	}
}

// streaming reports whether a worker holds the slot, however long ago it last got anywhere.
func (r *Repairer) streaming(ctx context.Context) (bool, error) {
	slot, err := decoder.ReadSlot(ctx, r.pool, r.cfg.Postgres.Slot)
	return slot.ActivePID != 0 && !slot.Foreign, err
}
