package faults

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// documented returns the first code block in the manual that begins with start.
func documented(t *testing.T, start string) string {
	t.Helper()
	return inManual(t, "(?s)```\\w*\n("+regexp.QuoteMeta(start)+".*?)```")
}

func inManual(t *testing.T, pattern string) string {
	t.Helper()
	page, err := os.ReadFile("../../docs/operations.md")
	if err != nil {
		t.Fatal(err)
	}
	match := regexp.MustCompile(pattern).FindSubmatch(page)
	if match == nil {
		t.Fatalf("docs/operations.md has nothing like %q", pattern)
	}
	return string(match[1])
}

// addRedisUser creates the manual's user, with more rules.
func (s *site) addRedisUser(node redis.UniversalClient, more string) {
	s.t.Helper()
	var command []any
	for word := range strings.FieldsSeq(documented(s.t, "ACL SETUSER") + more) {
		command = append(command, word)
	}
	s.must(node.Do(s.t.Context(), command...).Err())
}

// workout takes a deployment through streaming, recovery and repair, none of which may be denied anything.
func (s *site) workout() {
	s.t.Helper()
	w := s.Start()
	s.round()
	s.settle()
	s.must(s.Redis.FlushAll(s.t.Context()).Err())
	s.round()
	s.settle()
	s.expectExact()
	for _, args := range [][]string{{"patrol"}, {"sweep"}, {"inspect", "room", "1"}, {"invalidate", "room", "1"}} {
		s.MustRun("repair", args...)
	}
	w.Stop()
	for _, word := range []string{"NOPERM", "permission denied", "secret"} {
		if strings.Contains(w.Output(), word) {
			s.t.Errorf("the log holds %q:\n%s", word, w.Output())
		}
	}
}

func TestRedisTLS(t *testing.T) {
	t.Parallel()
	certs := testenv.Certificates(t)
	server := testenv.RedisWith(t, localenv.RedisOptions{TLS: certs, Args: []string{"--tls-auth-clients", "yes"}})
	s := newSite(t, rig.Options{RedisURL: server.URL()})
	s.Redis = testenv.RedisClient(t, server)
	s.Store = store.New(s.Redis, s.Store.Layout, time.Minute)
	s.Env = append(s.Env, "FENCEPOST_REDIS_TLS_CERT_FILE="+certs.ClientCertFile, "FENCEPOST_REDIS_TLS_KEY_FILE="+certs.ClientKeyFile)
	s.refused("certificate")
	s.Env = append(s.Env, "FENCEPOST_REDIS_TLS_CA_FILE="+certs.CAFile)
	s.refused("certificate", "FENCEPOST_REDIS_TLS_SERVER_NAME=other.invalid")
	s.workout()
}

func TestRedisUserWithTheDocumentedRule(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 2})
	s.addRedisUser(s.Redis, "")
	s.refused("password", "FENCEPOST_REDIS_URL=redis://fencepost:wrong@"+s.RedisServer.Addr())
	s.must(s.Redis.ACLLogReset(t.Context()).Err())
	s.Env = append(s.Env, "FENCEPOST_REDIS_URL=redis://fencepost:secret@"+s.RedisServer.Addr())
	s.workout()
	denials, err := s.Redis.ACLLog(t.Context(), 100).Result()
	s.must(err)
	for _, denial := range denials {
		t.Errorf("denied: %s %s", denial.Reason, denial.Object)
	}
}

func TestPostgresTLSAndSCRAMWithAnOrdinaryRole(t *testing.T) {
	t.Parallel()
	certs := testenv.Certificates(t)
	server := testenv.Postgres(t, localenv.PostgresOptions{TLS: certs, HBA: []string{"hostssl all all 127.0.0.1/32 scram-sha-256"}})
	testenv.Exec(t, testenv.Pool(t, server.URL("postgres")), `CREATE DATABASE app`)
	s := newSite(t, rig.Options{PostgresURL: server.URL("app"), Schema: roomsSchema + `CREATE ROLE app_owner; ALTER TABLE rooms OWNER TO app_owner`})
	s.Exec(documented(t, "CREATE ROLE"))
	url := func(password, ca string) string {
		return "FENCEPOST_POSTGRES_URL=postgres://fencepost:" + password + "@" + server.Addr() + "/app?sslmode=verify-full&sslrootcert=" + ca
	}
	s.refused("password", url("wrong", certs.CAFile))
	s.refused("certificate", url("secret", testenv.Certificates(t).CAFile))
	s.Env = append(s.Env, url("secret", certs.CAFile))
	s.workout()
}
