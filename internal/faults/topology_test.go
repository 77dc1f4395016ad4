package faults

import (
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// survives runs each fault under load. Afterwards the streams are exact, and repair works too.
func (s *site) survives(faults ...func() error) {
	s.t.Helper()
	w := s.Start()
	rooms := s.roomReader()
	stop := s.load()
	for _, fault := range faults {
		s.awaitFlow()
		s.must(fault())
	}
	s.awaitFlow()
	stop()
	s.settle()
	w.AwaitReady()
	s.expectExact()
	s.expectReset()
	// A new process has to find its way past the node that is still dead.
	s.stop(w)
	s.Start()
	s.MustRun("repair", "patrol")
	s.MustRun("repair", "patrol", "--dry-run")

	rooms.warm(1, testenv.Value[string](s.t, s.Pool, `SELECT version::text FROM rooms WHERE id = 1`))
	s.plantKey("plain:1")
	s.round()
	s.Sync()
	rooms.expect(1, testenv.Value[string](s.t, s.Pool, `SELECT version::text FROM rooms WHERE id = 1`))
	s.awaitKeyGone("plain:1")
}

func TestCluster(t *testing.T) {
	t.Parallel()
	cluster, ctx := testenv.Cluster(t, 3, 1), t.Context()
	s := newSite(t, rig.Options{RedisURL: cluster.URL(), RedisMode: "cluster", Shards: 4, Config: roomsConfig + roomsRule})
	forCluster := strings.ReplaceAll(inManual(t, "\\| Cluster \\| `(.*)`"), `\|`, "|")
	for _, node := range cluster.Nodes() {
		s.addRedisUser(testenv.RedisClient(t, node), forCluster+" ~plain:*")
	}
	s.Env = append(s.Env, "FENCEPOST_REDIS_URL="+strings.Replace(cluster.URL(), "//", "//fencepost:secret@", 1))
	s.survives(
		func() error { return cluster.MigrateSlot(ctx, s.Store.State(0)) },
		func() error { return cluster.Failover(ctx, s.Store.State(1)) },
		func() error {
			primary, err := cluster.Primary(ctx, s.Store.State(2))
			if err == nil {
				primary.Kill()
				_, err = cluster.Primary(ctx, s.Store.State(2))
			}
			return err
		})
}

func TestSentinel(t *testing.T) {
	t.Parallel()
	sentinel := testenv.Sentinel(t)
	s := newSite(t, rig.Options{RedisURL: sentinel.URL(), RedisMode: "sentinel", Shards: 2, Config: roomsConfig + roomsRule})
	s.survives(func() error { return sentinel.Failover(t.Context()) })
}
