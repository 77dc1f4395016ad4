package faults

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestConflictingDeploymentsAreRefused(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 2})
	s.Start()
	s.round()
	s.refused("redis.shards is 3, but the deployment has 2", "FENCEPOST_REDIS_SHARDS=3")
	s.refused("is in use with slot "+s.Slot, "FENCEPOST_POSTGRES_SLOT="+testenv.Name(t))
	s.refused("belong to the deployment with Redis prefix", "FENCEPOST_REDIS_PREFIX=other")
	s.Configure("redis: {prefix: other}")
	s.refused("belong to the deployment with Redis prefix", "FENCEPOST_POSTGRES_SLOT="+s.Slot+"_replay", "FENCEPOST_POSTGRES_PUBLICATION=other")
	s.refused("belong to the deployment with Redis prefix", "FENCEPOST_POSTGRES_SLOT="+testenv.Name(t), "FENCEPOST_POSTGRES_PUBLICATION=fencepost_outbox")

	other := newSite(t, rig.Options{RedisURL: s.RedisURL, Shards: 2})
	other.refused("belongs to another deployment")
	if testenv.Value[bool](t, other.Pool, `SELECT EXISTS (SELECT FROM pg_replication_slots WHERE database = current_database())
		OR EXISTS (SELECT FROM pg_publication) OR to_regnamespace('fencepost') IS NOT NULL`) {
		t.Error("the refused deployment left a slot, a publication or a schema")
	}
	s.round()
	s.expectExact()
	s.expectNoReset()
}

func TestTwoDeploymentsInOneDatabase(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{})
	first := s.Start()
	second := newSite(t, rig.Options{
		PostgresURL: s.PostgresURL, RedisURL: s.RedisURL, Schema: `CREATE TABLE users (id int PRIMARY KEY)`,
		Config: "postgres: {publication: second}\nredis: {prefix: second}\ndomains: [{name: user, table: users, key: [id]}]",
	})
	second.Store = store.New(second.Redis, keys.NewLayout("second", 1), time.Minute)
	survivor := second.Start()
	s.round()
	s.Exec(`INSERT INTO users VALUES (1); SELECT fencepost.invalidate('user', '2')`)
	s.expectExact()
	s.expectNoReset()
	second.Sync()
	var got []string
	for _, e := range second.Invalidations() {
		got = append(got, e["op"]+" "+e["domain"]+" "+e["key"])
	}
	if text := strings.Join(got, ", "); text != "insert user 1, invalidate user 2" || len(second.Events()) > 0 {
		t.Errorf("the second deployment got %q and %d events", text, len(second.Events()))
	}
	if n := len(s.Invalidations()); n != roomCount {
		t.Errorf("the first deployment got %d entries for its %d changes", n, roomCount)
	}

	first.Stop()
	s.awaitSQL(`SELECT NOT active FROM pg_replication_slots WHERE slot_name = $1`, s.Slot)
	s.MustRun("cdcworker", "teardown", "--yes")
	survivor.AwaitLog("taking them over")
	s.Exec(`SELECT pg_logical_emit_message(true, 'fencepost', '{"topic": "t", "type": "sent"}'), fencepost.emit('t', '', 'emitted', '1')`)
	second.Sync()
	if n := len(second.Events()); n != 2 {
		t.Errorf("the deployment that is left delivered %d of 2 events", n)
	}
}

func TestAnotherConsumersSlotAndPublicationAreLeftAlone(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Schema: roomsSchema + `CREATE TABLE log (line text); CREATE PUBLICATION fencepost FOR TABLE rooms, log`})
	s.Exec(`SELECT pg_create_logical_replication_slot($1, 'pgoutput')`, s.Slot)
	position := s.confirmed()
	s.refused("no deployment in this database has made it")
	if out := s.MustRun("cdcworker", "teardown", "--yes"); !strings.Contains(out, "--force drops it") || s.confirmed() != position {
		t.Fatalf("teardown said %q, and the slot went from %s to %s", out, position, s.confirmed())
	}

	// G5: the owner narrows the publication under a running worker. Widening it again would fail the updates of log.
	s.Exec(`SELECT pg_drop_replication_slot($1)`, s.Slot)
	w := s.Start()
	s.Exec(`ALTER PUBLICATION fencepost SET (publish = 'insert')`)
	w.AwaitLog("closed a domain")
	s.Exec(`INSERT INTO log VALUES ('a'); UPDATE log SET line = 'b'`)
}

func TestReshardWithALiveClient(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 2})
	w := s.Start()
	s.round()
	rooms, version := s.roomReader(), 1
	if result := s.Run("cdcworker", "setup", "--reshard"); result.Code != 1 || !strings.Contains(result.Stderr, "stop the workers") {
		t.Fatalf("resharding under a leader: %+v", result)
	}
	for _, shards := range []int{5, 1, 3} {
		s.Sync()
		for id := range roomCount {
			rooms.warm(id, strconv.Itoa(version))
		}
		s.stop(w)
		s.round()
		s.Env = append(s.Env, "FENCEPOST_REDIS_SHARDS="+strconv.Itoa(shards))
		s.MustRun("cdcworker", "setup", "--reshard")
		s.Store = store.New(s.Redis, keys.NewLayout("fencepost", shards), time.Minute)
		w = s.Start()
		s.round()
		s.Sync()
		version += 2
		for id := range roomCount {
			rooms.warm(id, strconv.Itoa(version))
		}
	}

	// A key's events are now spread over the shards that it has lived in.
	s.Store = store.New(s.Redis, keys.NewLayout("fencepost", 5), time.Minute)
	events, distinct := s.Events(), map[string]bool{}
	for _, e := range events {
		distinct[e["key"]+" "+e["payload"]] = true
	}
	if want := roomCount * version; len(events) != want || len(distinct) != want {
		t.Errorf("%d events, %d distinct, want %d", len(events), len(distinct), want)
	}
}
