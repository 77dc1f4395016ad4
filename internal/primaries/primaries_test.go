package primaries

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/connect"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestADeadPrimaryIsSkippedOnceReplaced(t *testing.T) {
	cluster := testenv.Cluster(t, 3, 1)
	rdb, err := connect.Redis(config.RedisServer{URL: cluster.URL(), Mode: config.RedisCluster})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = rdb.Close() }()
	dead, err := cluster.Primary(t.Context(), "any key")
	if err != nil {
		t.Fatal(err)
	}
	dead.Kill()
	testenv.Eventually(t, "three live primaries answer", func() bool {
		var visited atomic.Int32
		err := Each(t.Context(), rdb, func(ctx context.Context, node *redis.Client) error {
			visited.Add(1)
			return node.Ping(ctx).Err()
		})
		if err == nil && visited.Load() != 3 {
			t.Fatalf("only %d primaries were visited", visited.Load())
		}
		return err == nil
	})
}
