package faults

import (
	"net"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// replica starts a replica of the site's Redis, and waits until it is in sync.
func (s *site) replica() (*localenv.Redis, *redis.Client) {
	s.t.Helper()
	host, port, err := net.SplitHostPort(s.RedisServer.Addr())
	s.must(err)
	server := testenv.Redis(s.t, "--replicaof", host, port)
	client := testenv.RedisClient(s.t, server)
	s.await("the replica is in sync", func() bool {
		return strings.Contains(client.Info(s.t.Context(), "replication").Val(), "master_link_status:up")
	})
	return server, client
}

func TestFlushIsRedeliveredFromTheTrailingSlot(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 3})
	w := s.Start()
	stop := s.load()
	for range 2 {
		s.awaitFlow()
		s.settle()
		s.must(s.Redis.FlushAll(t.Context()).Err())
	}
	s.awaitFlow()
	stop()
	s.expectExact()
	s.expectReset()
	w.AwaitLog("redelivering from the replay slot")
	s.MustRun("repair", "patrol", "--dry-run")
}

func TestRestartFromAnOldFile(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 2, Config: roomsConfig + roomsRule})
	s.Start()
	s.round()
	s.Sync()
	rooms := s.roomReader()
	rooms.warm(1, "1")
	s.plantKey("plain:1")
	s.plantKey("plain:99")
	s.must(s.Redis.Save(t.Context()).Err())
	s.round()
	s.settle()

	s.RedisServer.Kill()
	s.must(s.RedisServer.Start(t.Context()))
	rooms.expect(1, "2")
	s.round()
	s.expectExact()
	s.expectReset()
	rooms.warm(1, "3")
	if n := s.Redis.Exists(t.Context(), "plain:99").Val(); n != 1 {
		t.Error("a key that no change concerns was deleted, or the file was not loaded")
	}
}

func TestLaggingReplicaIsPromoted(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 2, Config: roomsConfig + roomsRule})
	replica, client := s.replica()
	w := s.Start()
	s.round()
	s.Sync()
	s.plantKey("plain:1")
	s.await("the replica has the key", func() bool { return client.Exists(t.Context(), "plain:1").Val() == 1 })
	s.must(client.Do(t.Context(), "replicaof", "no", "one").Err())
	s.round()
	s.settle()
	s.stop(w)

	// No later change touches room 1, so only redelivery can delete its key again.
	promoted := newSite(t, rig.Options{PostgresURL: s.PostgresURL, RedisURL: replica.URL(), Shards: 2, Schema: "SELECT"})
	s.Start("FENCEPOST_REDIS_URL=" + replica.URL())
	promoted.expectExact()
	promoted.expectReset()
	promoted.awaitKeyGone("plain:1")
}

func TestWithReplayOffTheOutboxStandsIn(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 2, Config: roomsConfig + roomsRule + noReplay})
	w := s.Start()
	s.round()
	s.Sync()
	s.plantKey("plain:1")
	s.must(s.Redis.Save(t.Context()).Err())
	from := s.walEnd()
	s.round()
	to := s.walEnd()
	s.settle()

	s.RedisServer.Kill()
	s.must(s.RedisServer.Start(t.Context()))
	s.Sync()
	s.awaitKeyGone("plain:1")
	s.round()
	s.Sync()
	s.expectEvents(everyRoom("1 2 3"))
	s.expectChanges(everyRoom("1 3"))
	s.expectGap(w, from, to, "older than the WAL that the slots keep")
	s.expectReset()
	if gaps := w.Metric("fencepost_gaps_total"); gaps < 1 {
		t.Errorf("fencepost_gaps_total is %v", gaps)
	}
}

// With no trailing slot, only the missing acknowledgement keeps the row entries.
func TestWaitReplicasHoldsTheAcknowledgement(t *testing.T) {
	t.Parallel()
	s, server := newPrivateSite(t, nil, rig.Options{Config: roomsConfig + noReplay + "redis: {wait_replicas: 1}"})
	replica, client := s.replica()
	w := s.Start()
	s.round()
	s.settle()

	s.must(client.Do(t.Context(), "replicaof", "no", "one").Err())
	from := s.walEnd()
	s.round()
	s.expectExact()
	w.AwaitLog("not acknowledging")
	if confirmed := s.confirmed(); confirmed > from {
		t.Fatalf("acknowledged %s, past %s, which no replica holds", confirmed, from)
	}
	s.restart(server)
	s.stop(w)

	promoted := newSite(t, rig.Options{PostgresURL: s.PostgresURL, RedisURL: replica.URL(), Schema: "SELECT"})
	s.Start("FENCEPOST_REDIS_URL="+replica.URL(), "FENCEPOST_REDIS_WAIT_REPLICAS=0")
	promoted.expectExact()
}
