package connect_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/connect"
	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestPostgresDefaultsYieldToTheURL(t *testing.T) {
	url := testenv.Database(t)
	for query, name := range map[string]string{"&replication=database": "worker", "&pool_max_conns=2&application_name=mine": "mine"} {
		pool, err := connect.Postgres(t.Context(), url+query, "worker")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(pool.Close)
		if got := testenv.Value[string](t, pool, "SELECT current_setting($1)", "application_name"); got != name {
			t.Errorf("%s: application_name is %s", query, got)
		}
		c := pool.Config()
		if (name == "mine" && c.MaxConns != 2) || (name == "worker" && c.MaxConns < 10) || c.ConnConfig.ConnectTimeout == 0 {
			t.Errorf("%s: %d connections, timeout %s", query, c.MaxConns, c.ConnConfig.ConnectTimeout)
		}
	}
}

func TestPostgresWithTLSAndSCRAM(t *testing.T) {
	t.Parallel()
	certs := testenv.Certificates(t)
	server := testenv.Postgres(t, localenv.PostgresOptions{TLS: certs, HBA: []string{"hostssl all app 127.0.0.1/32 scram-sha-256"}})
	testenv.Exec(t, testenv.Pool(t, server.URL("postgres")), "CREATE ROLE app LOGIN PASSWORD 'p@ss'")
	for password, works := range map[string]bool{"p%40ss": true, "hunter2": false} {
		pool, err := connect.Postgres(t.Context(), "postgres://app:"+password+"@"+server.Addr()+"/postgres?sslmode=verify-full&sslrootcert="+certs.CAFile, "test")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(pool.Close)
		if err := pool.Ping(t.Context()); (err == nil) != works || (err != nil && strings.Contains(err.Error(), password)) {
			t.Errorf("password %s: %v", password, err)
		}
	}
}

func open(t *testing.T, server config.RedisServer) redis.UniversalClient {
	t.Helper()
	client, err := connect.Redis(server)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func TestRedisWithTLSAndACL(t *testing.T) {
	certs := testenv.Certificates(t)
	server := testenv.RedisWith(t, localenv.RedisOptions{TLS: certs, Args: []string{"--tls-auth-clients", "yes", "--user", "app", "on", ">secret", "+@all"}})
	url := "rediss://app:secret@" + server.Addr()
	good := config.TLS{CAFile: certs.CAFile, CertFile: certs.ClientCertFile, KeyFile: certs.ClientKeyFile}
	if user, err := open(t, config.RedisServer{URL: url, TLS: good}).Do(t.Context(), "acl", "whoami").Text(); user != "app" {
		t.Errorf("logged in as %q: %v", user, err)
	}
	for name, spoil := range map[string]func(*config.TLS){
		"untrusted CA":          func(s *config.TLS) { s.CAFile = "" },
		"wrong server name":     func(s *config.TLS) { s.ServerName = "other" },
		"no client certificate": func(s *config.TLS) { s.CertFile, s.KeyFile = "", "" },
	} {
		settings := good
		spoil(&settings)
		if open(t, config.RedisServer{URL: url, TLS: settings}).Ping(t.Context()).Err() == nil {
			t.Errorf("connected with %s", name)
		}
	}
	if _, err := connect.Redis(config.RedisServer{URL: url, TLS: config.TLS{CAFile: certs.ClientKeyFile}}); err == nil {
		t.Error("a key passed for a CA")
	}
}

func TestRedisHonoursContexts(t *testing.T) {
	server := testenv.Redis(t)
	client := open(t, config.RedisServer{URL: server.URL() + "?read_timeout=1h"})
	if err := server.Freeze(); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if client.Ping(ctx).Err() == nil {
		t.Error("a frozen server answered")
	}
}

func TestClusterClientFollowsFailoverAndMigration(t *testing.T) {
	t.Parallel()
	ctx, cluster := t.Context(), testenv.Cluster(t, 2, 1)
	client := open(t, config.RedisServer{URL: cluster.URL() + "&read_only=true&route_randomly=true", Mode: config.RedisCluster})
	if err := client.Set(ctx, "key", "value", 0).Err(); err != nil {
		t.Fatal(err)
	}
	for name, move := range map[string]func(context.Context, string) error{"failover": cluster.Failover, "migration": cluster.MigrateSlot} {
		before, err := cluster.Primary(ctx, "key")
		if err != nil {
			t.Fatal(err)
		}
		if err := move(ctx, "key"); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if after, err := cluster.Primary(ctx, "key"); err != nil || after == before {
			t.Errorf("the %s left the key where it was (%v)", name, err)
		}
		testenv.Eventually(t, "a read after the "+name, func() bool { return client.Get(ctx, "key").Val() == "value" })
	}
	if c, ok := client.(*redis.ClusterClient); !ok || c.Options().ReadOnly {
		t.Error("the client may read from replicas")
	}
}

func TestSentinelClientWritesToEachPrimary(t *testing.T) {
	t.Parallel()
	ctx, sentinel := t.Context(), testenv.Sentinel(t)
	client := open(t, config.RedisServer{URL: sentinel.URL() + "&replica_only=true", Mode: config.RedisSentinel})
	if err := client.Set(ctx, "key", "before", 0).Err(); err != nil {
		t.Fatal(err)
	}
	if err := sentinel.Failover(ctx); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "a write after the failover", func() bool { return client.Set(ctx, "key", "after", 0).Err() == nil })
	if got, err := testenv.RedisClient(t, sentinel.Nodes()[1]).Get(ctx, "key").Result(); got != "after" {
		t.Errorf("the promoted replica holds %q (%v)", got, err)
	}
}

func TestRedact(t *testing.T) {
	for raw, want := range map[string]string{
		"":                                 "",
		"postgres://u@h/d?sslmode=require": "postgres://u@h/d?sslmode=require",
		"postgres://u:p@ss/w@h:1/d":        "postgres://u:xxxxx@h:1/d",
		"postgres://h/d?sslpassword=a&pass%77ord=b": "postgres://h/d?sslpassword=xxxxx&pass%77ord=xxxxx",
		"redis://:a?b@h":                    "redis://xxxxx",
		"redis://h:1?password=a@b":          "redis://xxxxx",
		"redis://h?password=a&b":            "redis://h?password=xxxxx&xxxxx",
		"rediss://secret@h":                 "rediss://xxxxx@h",
		`host=h password = 'a \' b' user=u`: "host=h password = xxxxx user=u",
		"u:secret@h":                        "xxxxx",
	} {
		if got := connect.Redact(raw); got != want {
			t.Errorf("%s became %s, want %s", raw, got, want)
		}
	}
}
