package check_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestAServerThatIsDownHidesNothingOfTheOther(t *testing.T) {
	t.Parallel()
	r := redisWith("--maxmemory-policy", "allkeys-lfu")(t)
	direct := r.Pool.Config().ConnConfig
	postgres := testenv.Proxy(t, fmt.Sprint(direct.Host, ":", direct.Port))
	postgres.Cut()
	r.Env = append(r.Env, "FENCEPOST_POSTGRES_URL="+withUser(t, postgres.URL(r.PostgresURL), "app"))
	found, _ := findings(t, r)
	expect(t, found.Errors(), "postgres: ", "check that PostgreSQL is running")
	expect(t, found.Errors(), "allkeys-lfu", "maxmemory-policy")

	r = configured("", "domains: [{name: org, table: rooms, key: [org]}, {name: gone, table: gone, key: [id]}]")(t)
	r.RedisServer.Kill()
	found, _ = findings(t, r)
	expect(t, found.Errors(), "redis: ", "check that Redis is running")
	expect(t, found.Errors(), "domain org", "REPLICA IDENTITY FULL")
	expect(t, found.Errors(), "domain gone", "check the name")
}

func TestAPasswordThatRedisQuotesBackIsNotPrinted(t *testing.T) {
	t.Parallel()
	r := plain(t)
	r.Setup()
	server := testenv.Redis(t, "--rename-command", "HELLO", "", "--rename-command", "AUTH", "")
	for _, mode := range []string{"standalone", "cluster"} {
		r.Env = append(r.Env, "FENCEPOST_REDIS_MODE="+mode, "FENCEPOST_REDIS_URL="+withUser(t, "redis://"+server.Addr(), "worker"))
		for _, command := range [][]string{{"cdcworker", "check"}, {"cdcworker", "run"}, {"cdcworker", "status"}, {"repair", "sweep"}} {
			result := r.Run(command[0], command[1])
			if out := result.Stdout + result.Stderr; !strings.Contains(out, "unknown command 'auth'") || strings.Contains(out, secret) {
				t.Errorf("%s, %v: %s", mode, command, out)
			}
		}
	}
}

func TestAnUpdateRuleOnAPartitionedTableIsWarnedOf(t *testing.T) {
	t.Parallel()
	found, _ := findings(t, configured(`CREATE TABLE stays (id int PRIMARY KEY) PARTITION BY HASH (id)`,
		"rules: [{table: stays, ops: [update], delete: ['stay:<id>']}]")(t))
	expect(t, found, "moves a row to another partition", "add insert and delete to ops")
}

func TestRunWaitsForAServerThatIsDown(t *testing.T) {
	t.Parallel()
	r := plain(t)
	r.RedisServer.Kill()
	w := r.Launch()
	w.AwaitLog("check that Redis is running")
	if err := r.RedisServer.Start(t.Context()); err != nil {
		t.Fatal(err)
	}
	w.AwaitReady()
}

func TestOurOwnSlotsAndSendersDoNotCountAgainstUs(t *testing.T) {
	t.Parallel()
	r := postgresWith(localenv.PostgresOptions{Settings: map[string]string{
		"max_replication_slots": "2", "max_wal_senders": "1", "max_slot_wal_keep_size": "1GB",
	}})(t)
	r.Start()
	testenv.Eventually(t, "both slots exist", func() bool { return testenv.Value[int](t, r.Pool, `SELECT count(*) FROM pg_replication_slots`) == 2 })
	found, result := findings(t, r)
	if result.Code != 0 {
		t.Fatalf("beside a healthy worker:\n%v", found)
	}
	expect(t, found, "the temporary copy", "max_replication_slots")
	expect(t, found, "a replay beside", "max_wal_senders")
	expect(t, found, "not above replay.max_wal", "max_slot_wal_keep_size = '10GB'")
}

func TestEveryPrimaryOfAClusterIsChecked(t *testing.T) {
	t.Parallel()
	cluster := testenv.Cluster(t, 3, 0)
	last := cluster.Nodes()[2]
	if err := testenv.RedisClient(t, last).ConfigSet(t.Context(), "maxmemory-policy", "allkeys-random").Err(); err != nil {
		t.Fatal(err)
	}
	r := rig.New(t, rig.Options{RedisURL: cluster.URL(), RedisMode: "cluster", Schema: rooms, Config: room})
	found, _ := findings(t, r)
	expect(t, found.Errors(), last.Addr(), "maxmemory-policy")

	r.Env = append(r.Env, "FENCEPOST_REDIS_ALLOW_EVICTION=true")
	if found, _ = findings(t, r); !expect(t, found, "allkeys-random", "").Warning || len(found.Errors()) > 0 {
		t.Errorf("eviction was accepted, yet:\n%v", found)
	}
}

func TestThePrintedACLIsEnough(t *testing.T) {
	t.Parallel()
	r := redisUser("+@connection", "+info")(t)
	r.Configure(room + `rules: [{table: rooms, delete: ["room:<id>"], publish: {channel: changed, message: "<id>"}}]`)
	for range 2 { // What the rules need can only be asked once scripts are allowed.
		found, _ := findings(t, r)
		var command []any
		for word := range strings.FieldsSeq(expect(t, found, "redis: ", "ACL SETUSER").Fix) {
			command = append(command, word)
		}
		if err := r.Redis.Do(t.Context(), command...).Err(); err != nil {
			t.Fatal(err)
		}
	}
	if err := r.Redis.ACLLogReset(t.Context()).Err(); err != nil {
		t.Fatal(err)
	}
	w := r.Start()
	r.Exec(`INSERT INTO rooms VALUES (1, 1, 'a', 1); SELECT fencepost.emit('t', 'k', 'e', '{}')`)
	r.Sync()
	r.MustRun("repair", "patrol")
	r.MustRun("repair", "sweep")
	w.Stop()
	r.MustRun("cdcworker", "teardown", "--yes")
	denials, err := r.Redis.ACLLog(t.Context(), 100).Result()
	if err != nil {
		t.Fatal(err)
	}
	for _, denial := range denials {
		t.Errorf("the ACL denied %s %s", denial.Reason, denial.Object)
	}
}

func TestPollingNeedsNoReplication(t *testing.T) {
	t.Parallel()
	r := setting("wal_level", "replica").as("ALTER ROLE @ROLE NOREPLICATION").env("FENCEPOST_OUTBOX_MODE=poll")(t)
	if found, _ := findings(t, r); len(found) > 0 {
		t.Errorf("got:\n%v", found)
	}
}

func TestATableThatCannotBeAddedLaterDoesNotStopTheOthers(t *testing.T) {
	t.Parallel()
	r := stage(plain).as("CREATE TABLE guests (id int PRIMARY KEY)")(t)
	r.Setup()
	r.Configure("domains: [{name: room, table: rooms, key: [id], version: version}, {name: guest, table: guests, key: [id]}]")
	found, _ := findings(t, r)
	expect(t, found.Errors(), `"public"."guests"`, "ADD TABLE")
	expect(t, found, "max_slot_wal_keep_size is not set", "ALTER SYSTEM")
	r.Start()
}
