package testenv

import (
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
)

// Redis starts a server for this test alone, with args added to its command line.
func Redis(t testing.TB, args ...string) *localenv.Redis {
	t.Helper()
	return RedisWith(t, localenv.RedisOptions{Args: args})
}

// RedisWith is Redis with every option.
func RedisWith(t testing.TB, options localenv.RedisOptions) *localenv.Redis {
	t.Helper()
	server, err := localenv.StartRedis(t.Context(), options)
	check(t, err)
	closeWith(t, server)
	return server
}

// RedisClient returns a client that is closed when the test ends, if the test has not closed it.
func RedisClient(t testing.TB, server *localenv.Redis) *redis.Client {
	client := server.Client()
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// Cluster starts a Redis Cluster for this test alone.
func Cluster(t testing.TB, primaries, replicasEach int) *localenv.Cluster {
	t.Helper()
	cluster, err := localenv.StartCluster(t.Context(), primaries, replicasEach)
	check(t, err)
	closeWith(t, cluster)
	return cluster
}

// Sentinel starts a primary, a replica and three sentinels for this test alone.
func Sentinel(t testing.TB) *localenv.Sentinel {
	t.Helper()
	sentinel, err := localenv.StartSentinel(t.Context())
	check(t, err)
	closeWith(t, sentinel)
	return sentinel
}
