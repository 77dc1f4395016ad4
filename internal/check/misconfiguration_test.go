package check_test

import (
	"encoding/json"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const (
	rooms  = `CREATE TABLE rooms (id int PRIMARY KEY, org int NOT NULL, name text NOT NULL, version int NOT NULL);`
	room   = "domains: [{name: room, table: rooms, key: [id], version: version}]\n"
	secret = "hunter2secret"
)

// stage breaks one thing about a deployment that would otherwise run.
type stage func(t *testing.T) *rig.Rig

func plain(t *testing.T) *rig.Rig { return rig.New(t, rig.Options{Schema: rooms, Config: room}) }

func configured(schema, yaml string) stage {
	return func(t *testing.T) *rig.Rig { return rig.New(t, rig.Options{Schema: rooms + schema, Config: yaml}) }
}

func postgresWith(options localenv.PostgresOptions) stage {
	return func(t *testing.T) *rig.Rig {
		return rig.New(t, rig.Options{PostgresURL: testenv.Postgres(t, options).URL("postgres"), Schema: rooms, Config: room})
	}
}

func setting(name, value string) stage {
	return postgresWith(localenv.PostgresOptions{Settings: map[string]string{name: value}})
}

func redisWith(args ...string) stage {
	return func(t *testing.T) *rig.Rig {
		return rig.New(t, rig.Options{RedisURL: testenv.Redis(t, args...).URL(), Schema: rooms, Config: room})
	}
}

// then changes what s has staged.
func (s stage) then(change func(*testing.T, *rig.Rig)) stage {
	return func(t *testing.T) *rig.Rig {
		r := s(t)
		change(t, r)
		return r
	}
}

func (s stage) env(variables ...string) stage {
	return s.then(func(_ *testing.T, r *rig.Rig) { r.Env = append(r.Env, variables...) })
}

// as connects with a role that has every right needed, until sql, in which @ROLE and @DB are names, takes one away.
func (s stage) as(sql string) stage {
	return s.then(func(t *testing.T, r *rig.Rig) {
		role := testenv.Name(t)
		r.Exec(strings.NewReplacer("@ROLE", role, "@DB", testenv.Value[string](t, r.Pool, `SELECT current_database()::text`)).Replace(
			`CREATE ROLE @ROLE LOGIN REPLICATION PASSWORD 'right'; GRANT CREATE ON DATABASE @DB TO @ROLE; ALTER TABLE rooms OWNER TO @ROLE;` + sql))
		r.Env = append(r.Env, "FENCEPOST_POSTGRES_URL="+withUser(t, r.PostgresURL, role))
	})
}

func redisUser(rules ...string) stage {
	return redisWith(append([]string{"--user", "worker", "on", ">" + secret}, rules...)...).then(func(t *testing.T, r *rig.Rig) {
		r.Env = append(r.Env, "FENCEPOST_REDIS_URL="+withUser(t, r.RedisURL, "worker"))
	})
}

func withUser(t *testing.T, raw, user string) string {
	u, err := url.Parse(raw)
	if err != nil {
		t.Fatal(err)
	}
	u.User = url.UserPassword(user, secret)
	return u.String()
}

func findings(t *testing.T, r *rig.Rig) (catalog.Findings, rig.Result) {
	t.Helper()
	result := r.Run("cdcworker", "check", "--json")
	var report struct {
		OK       bool
		Findings catalog.Findings
	}
	if err := json.Unmarshal([]byte(result.Stdout), &report); err != nil {
		t.Fatalf("%v: %+v", err, result)
	}
	if failed := len(report.Findings.Errors()) > 0; report.OK == failed || (result.Code == 1) != failed {
		t.Fatalf("ok and the exit status do not match the findings: %+v", result)
	}
	if strings.Contains(result.Stdout+result.Stderr, secret) {
		t.Fatalf("a password was printed: %+v", result)
	}
	return report.Findings, result
}

func expect(t *testing.T, found catalog.Findings, cause, fix string) catalog.Finding {
	t.Helper()
	i := slices.IndexFunc(found, func(f catalog.Finding) bool {
		return strings.Contains(f.Subject+": "+f.Problem, cause) && strings.Contains(f.Fix, fix)
	})
	if i < 0 {
		t.Fatalf("no finding names %q and %q:\n%v", cause, fix, found)
	}
	return found[i]
}

var misconfigurations = []struct {
	name       string
	stage      stage
	cause, fix string
	// mends means that the fix is SQL, after which check passes.
	mends bool
}{
	{"wal_level", setting("wal_level", "replica"), "wal_level is replica", "SET wal_level = logical", false},
	{"no slots", setting("max_replication_slots", "0"), "no slot for the worker", "SET max_replication_slots = 10", false},
	{"no senders", setting("max_wal_senders", "0"), "no connection for the worker", "SET max_wal_senders = 10", false},
	{"any standby is synchronous", postgresWith(localenv.PostgresOptions{Settings: map[string]string{"synchronous_standby_names": "*", "synchronous_commit": "local"}}),
		"synchronous_standby_names is '*'", "list your real standbys", false},
	{"wrong password", postgresWith(localenv.PostgresOptions{HBA: []string{"host all all 127.0.0.1/32 scram-sha-256"}}).as(""),
		"password authentication failed", "password in postgres.url", false},
	{"not in pg_hba.conf", postgresWith(localenv.PostgresOptions{HBA: []string{"host all all 127.0.0.1/32 reject"}}).as(""),
		"pg_hba.conf", "add this line", false},
	{"standby", func(t *testing.T) *rig.Rig {
		primary := testenv.Postgres(t, localenv.PostgresOptions{})
		r := rig.New(t, rig.Options{PostgresURL: primary.URL("postgres"), Schema: rooms, Config: room})
		standby, err := primary.Standby(t.Context(), nil)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = standby.Close() })
		r.Env = append(r.Env, "FENCEPOST_POSTGRES_URL="+standby.URL("postgres"))
		return r
	}, "is a standby", "at the primary", false},
	{"no such database", stage(plain).then(func(_ *testing.T, r *rig.Rig) {
		r.Env = append(r.Env, "FENCEPOST_POSTGRES_URL="+strings.Replace(r.PostgresURL, "?", "_typo?", 1))
	}), "_typo\" does not exist", "database's name in postgres.url", false},
	{"replication to another database", stage(plain).then(func(t *testing.T, r *rig.Rig) {
		r.Env = append(r.Env, "FENCEPOST_POSTGRES_REPLICATION_URL="+testenv.Database(t))
	}), "another server or database", "set postgres.replication_url", false},
	{"no REPLICATION", stage(plain).as("ALTER ROLE @ROLE NOREPLICATION"), "may not open a replication connection", " REPLICATION;", true},
	{"REPLICATION only on the other URL", stage(plain).as("ALTER ROLE @ROLE NOREPLICATION").then(func(_ *testing.T, r *rig.Rig) {
		r.Env = append(r.Env, "FENCEPOST_POSTGRES_REPLICATION_URL="+r.PostgresURL)
	}), "may not manage replication slots", " REPLICATION;", true},
	{"no CONNECT", stage(plain).as("REVOKE CONNECT ON DATABASE @DB FROM PUBLIC"), "permission denied for database", "GRANT CONNECT", true},
	{"no CREATE", stage(plain).as("REVOKE CREATE ON DATABASE @DB FROM @ROLE"), "may not create schema", "GRANT CREATE ON DATABASE", true},
	{"another's table", stage(plain).as("ALTER TABLE rooms OWNER TO postgres"), "does not own", `ADD TABLE ONLY "public"."rooms"`, true},
	{"another's schema", stage(plain).as("CREATE SCHEMA fencepost"), "does not own schema fencepost", "ALTER SCHEMA fencepost OWNER TO", true},
	{"another's publication", stage(plain).as("CREATE PUBLICATION fencepost FOR TABLE rooms WITH (publish = 'insert'); COMMENT ON PUBLICATION fencepost IS 'Managed by Fencepost'"),
		"leaves out tables or operations", `ALTER PUBLICATION "fencepost" SET`, true},
	{"a publication with other uses", configured("CREATE PUBLICATION fencepost FOR TABLE rooms WITH (publish = 'insert')", room),
		"Fencepost did not create it", `ALTER PUBLICATION "fencepost" SET`, true},
	{"another consumer's slot", stage(plain).then(func(_ *testing.T, r *rig.Rig) {
		r.Exec(`SELECT pg_create_logical_replication_slot($1, 'pgoutput')`, r.Slot)
	}), "no deployment in this database has made it", "set postgres.slot", false},
	{"LATIN1", func(t *testing.T) *rig.Rig {
		server := testenv.Postgres(t, localenv.PostgresOptions{})
		testenv.Exec(t, testenv.Pool(t, server.URL("postgres")), `CREATE DATABASE old ENCODING 'LATIN1' TEMPLATE template0`)
		return rig.New(t, rig.Options{PostgresURL: server.URL("old"), Schema: rooms, Config: room})
	}, "encoding is LATIN1", "ENCODING 'UTF8'", false},
	{"read-only", stage(plain).as("ALTER DATABASE @DB SET default_transaction_read_only = on; ALTER ROLE postgres IN DATABASE @DB SET default_transaction_read_only = off"),
		"read-only", "default_transaction_read_only = off", true},
	{"revoked function", stage(plain).as("REVOKE EXECUTE ON FUNCTION pg_replication_slot_advance FROM PUBLIC"),
		"may not call", "GRANT EXECUTE ON FUNCTION pg_replication_slot_advance", true},
	{"another database's slot", stage(plain).then(func(t *testing.T, r *rig.Rig) {
		testenv.Exec(t, testenv.Pool(t, testenv.Database(t)), `SELECT pg_create_logical_replication_slot($1, 'pgoutput')`, r.Slot)
	}), "belongs to another database", "set postgres.slot", false},
	{"no such table", configured("", "domains: [{name: room, table: room, key: [id]}]"), "table room does not exist", "check the name", false},
	{"key outside the identity", configured("", "domains: [{name: org, table: rooms, key: [org]}]"), "not in the replica identity", "REPLICA IDENTITY FULL", true},
	{"key not unique", configured("ALTER TABLE rooms REPLICA IDENTITY FULL", "domains: [{name: org, table: rooms, key: [org], version: version}]"),
		"is not unique", "CREATE UNIQUE INDEX", true},
	{"text version", configured("", "domains: [{name: room, table: rooms, key: [id], version: name}]"), "of type text", "name an integer column", false},
	{"eviction, with CONFIG forbidden", redisWith("--maxmemory-policy", "allkeys-lru", "--rename-command", "CONFIG", ""),
		"maxmemory-policy is allkeys-lru", "redis.allow_eviction", false},
	{"no scripting", redisWith("--rename-command", "EVAL", ""), "scripting is disabled", "enable EVAL", false},
	{"ACL without scripts", redisUser("~*", "+@all", "-@scripting"), "may not run Lua scripts", "ACL SETUSER worker +eval +evalsha", false},
	{"ACL without streams", redisUser("~*", "+@all", "-xadd"), "ACL forbids", "ACL SETUSER worker ~fencepost:{* +xadd", false},
	{"ACL without INFO", redisUser("~*", "+@all", "-@dangerous"), "NOPERM", "+info", false},
	{"wrong Redis password", stage(plain).then(func(t *testing.T, r *rig.Rig) {
		r.Env = append(r.Env, "FENCEPOST_REDIS_URL="+withUser(t, r.RedisURL, "nobody"))
	}), "WRONGPASS", "password in redis.url", false},
	{"Redis replica", stage(plain).then(func(t *testing.T, r *rig.Rig) {
		host, port, _ := strings.Cut(r.RedisServer.Addr(), ":")
		r.Env = append(r.Env, "FENCEPOST_REDIS_URL="+testenv.Redis(t, "--replicaof", host, port).URL())
	}), "is a replica", "at the primary, 127.0.0.1:", false},
	{"not a Cluster", stage(plain).env("FENCEPOST_REDIS_MODE=cluster"), "not part of a Cluster", "redis.mode to standalone", false},
	{"a Cluster after all", stage(plain).then(func(t *testing.T, r *rig.Rig) {
		r.Env = append(r.Env, "FENCEPOST_REDIS_URL="+testenv.Cluster(t, 1, 0).Nodes()[0].URL())
	}), "part of a Cluster", "redis.mode to cluster", false},
	{"not a sentinel", stage(plain).then(func(_ *testing.T, r *rig.Rig) {
		r.Env = append(r.Env, "FENCEPOST_REDIS_MODE=sentinel", "FENCEPOST_REDIS_URL="+r.RedisURL+"?master_name=main")
	}), "is not a sentinel", "at the sentinels", false},
	{"rules_redis is a replica", stage(plain).then(func(t *testing.T, r *rig.Rig) {
		host, port, _ := strings.Cut(r.RedisServer.Addr(), ":")
		r.Env = append(r.Env, "FENCEPOST_RULES_REDIS_URL="+testenv.Redis(t, "--replicaof", host, port).URL())
	}), "rules_redis: the server is a replica", "point rules_redis.url", false},
}

func TestCheckAndRunNameTheCauseAndTheFix(t *testing.T) {
	for _, m := range misconfigurations {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			r := m.stage(t)
			found, _ := findings(t, r)
			f := expect(t, found.Errors(), m.cause, m.fix)
			run := r.Run("cdcworker", "run")
			if run.Code != 1 || !strings.Contains(run.Stderr, m.cause) || !strings.Contains(run.Stderr, f.Fix) || strings.Contains(run.Stderr, secret) {
				t.Errorf("run exited with %d, want 1 with %q:\n%s", run.Code, f, run.Stderr)
			}
			if testenv.Value[bool](t, r.Pool, `SELECT to_regclass('fencepost.migrations') IS NOT NULL`) {
				t.Error("the schema was created all the same")
			}
			if m.mends {
				r.Exec(f.Fix)
				r.Setup()
			}
		})
	}
}
