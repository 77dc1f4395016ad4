// Package primaries reaches each primary behind a Redis client, for commands that have no key to route by.
package primaries

import (
	"context"
	"fmt"

	"github.com/redis/go-redis/v9"
)

// Each calls visit for every primary. On a Cluster the calls are concurrent.
func Each(ctx context.Context, rdb redis.UniversalClient, visit func(context.Context, *redis.Client) error) error {
	switch client := rdb.(type) {
	case *redis.ClusterClient:
		return client.ForEachMaster(ctx, visit)
	case *redis.Client:
		return visit(ctx, client)
	}
	return fmt.Errorf("a %T has no primaries to visit; use a standalone, sentinel or cluster client", rdb)
}
