package testenv_test

import (
	"regexp"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestDatabaseIsDroppedWithItsSlots(t *testing.T) {
	name := testenv.Name(t)
	t.Run("user", func(t *testing.T) {
		testenv.Exec(t, testenv.Pool(t, testenv.Database(t)), "SELECT pg_create_logical_replication_slot($1, 'pgoutput')", name)
	})
	pool := testenv.Pool(t, testenv.Database(t))
	if n := testenv.Value[int](t, pool, "SELECT count(*) FROM pg_replication_slots WHERE slot_name = $1", name); n != 0 {
		t.Errorf("slot %s outlived its test", name)
	}
}

func TestNameIsAUniqueSlotName(t *testing.T) {
	t.Run("Ünusual name/with #1 and a very long tail", func(t *testing.T) {
		a, b := testenv.Name(t), testenv.Name(t)
		if a == b || !regexp.MustCompile(`^[a-z][a-z0-9_]{0,31}$`).MatchString(a) {
			t.Errorf("names %q and %q", a, b)
		}
	})
}

func TestRedisAndProxyStart(t *testing.T) {
	server := testenv.Redis(t)
	if err := testenv.RedisClient(t, server).Ping(t.Context()).Err(); err != nil {
		t.Fatal(err)
	}
	if proxy := testenv.Proxy(t, server.Addr()); proxy.URL(server.URL()) != "redis://"+proxy.Addr()+"/0" {
		t.Errorf("proxied URL is %s", proxy.URL(server.URL()))
	}
}
