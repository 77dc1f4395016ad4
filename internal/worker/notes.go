package worker

import (
	"context"

	"github.com/fencepost-cdc/fencepost/internal/store"
)

// notes reads shard 0's state, where the leader keeps how it last saw the tables that have no domain to record that.
func (s *session) notes(ctx context.Context) (map[string]string, error) {
	return store.Bounded(ctx, redisTimeout, func(ctx context.Context) (map[string]string, error) {
		return s.Redis.HGetAll(ctx, s.Store.State(0)).Result()
	})
}

func (s *session) note(ctx context.Context, fields map[string]string) error {
	if len(fields) == 0 {
		return nil
	}
	_, err := store.Bounded(ctx, redisTimeout, func(ctx context.Context) (int64, error) {
		return s.Redis.HSet(ctx, s.Store.State(0), fields).Result()
	})
	return err
}
