package deployment

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// Reshard changes the shard count. The caller leads, so no worker runs; clients may.
// Every shard is treated as having lost its data, and it is safe to run again after a failure.
func Reshard(ctx context.Context, pool *pgxpool.Pool, rdb redis.UniversalClient, d *registry.Deployment, shards int) error {
	all := store.New(rdb, keys.NewLayout(d.Prefix, max(d.Shards, shards)), 10*time.Second)
	progress, err := all.Progress(ctx)
	if err != nil {
		return err
	}
	// Keys change shards, so duplicates could not be recognized unless all shards stand at one position.
	at := progress[0].Checkpoint
	for _, p := range progress[:d.Shards] {
		if p.Deployment != d.ID || p.Epoch != d.EpochID || p.Position != at.Position {
			return catalog.Findings{{
				Subject: "deployment", Problem: "the shards' checkpoints differ or are missing, so the shard count cannot change yet",
				Fix: fmt.Sprintf("run the worker with redis.shards: %d until it is ready, stop it with SIGTERM, and try again", d.Shards),
			}}
		}
	}
	if err := all.Resize(ctx, shards); err != nil {
		return err
	}
	for shard := d.Shards; shard < shards; shard++ {
		if err := all.Claim(ctx, shard, progress[shard].Checkpoint, at, false); err != nil {
			return err
		}
	}
	if _, err := pool.Exec(ctx, `UPDATE fencepost.deployments SET shards = $2 WHERE prefix = $1`, d.Prefix, shards); err != nil {
		return fmt.Errorf("record the shard count: %w", err)
	}
	return nil
}
