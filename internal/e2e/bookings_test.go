package e2e

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// bookings runs examples/bookings as it is shipped.
type bookings struct {
	*rig.Rig
	t *testing.T
	// cache is the Redis that holds the application's keys.
	cache redis.UniversalClient
}

func newBookings(t *testing.T, ownCache bool) bookings {
	b := bookings{t: t}
	schema, err := os.ReadFile("../../examples/bookings/schema.sql")
	b.check(err)
	config, err := os.ReadFile("../../examples/bookings/config.yaml")
	b.check(err)
	b.Rig = rig.New(t, rig.Options{Schema: string(schema), Config: string(config)})
	b.Exec(`INSERT INTO properties SELECT org, id, 'Loft', 100 FROM unnest('{acme,zenith,*}'::text[]) org, generate_series(1, 2) id`)
	url := ""
	if b.cache = b.Redis; ownCache {
		server := testenv.Redis(t, "--maxmemory-policy", "allkeys-lru")
		b.cache, url = testenv.RedisClient(t, server), server.URL()
	}
	b.Env = append(b.Env, "CACHE_REDIS_URL="+url)
	return b
}

func (b bookings) check(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

func (b bookings) fill(keys ...string) {
	b.t.Helper()
	pipe := b.cache.Pipeline()
	for _, key := range keys {
		pipe.Set(b.t.Context(), key, "cached", time.Hour)
	}
	_, err := pipe.Exec(b.t.Context())
	b.check(err)
}

// settle waits until everything committed so far is applied, patterns and second deletes included.
func (b bookings) settle() {
	b.t.Helper()
	b.Sync()
	testenv.Eventually(b.t, "no task is left", func() bool {
		return testenv.Value[int](b.t, b.Pool, `SELECT count(*) FROM fencepost.rule_tasks`) == 0
	})
}

func (b bookings) cached() []string {
	b.t.Helper()
	keys, err := b.cache.Keys(b.t.Context(), "org:*").Result()
	b.check(err)
	return keys
}

// clears fills the cache for every organisation, runs sql, and expects exactly these keys to go.
func (b bookings) clears(sql string, want ...string) {
	b.t.Helper()
	var all []string
	for _, org := range []string{"acme", "zenith", "*"} {
		all = slices.Concat(all, b.property(org, 1), b.property(org, 2), b.days(org, 1, 1, 20), b.days(org, 2, 1, 20))
	}
	b.fill(all...)
	b.Exec(sql)
	b.settle()
	left := b.cached()
	gone := slices.DeleteFunc(all, func(key string) bool { return slices.Contains(left, key) })
	slices.Sort(gone)
	if slices.Sort(want); !slices.Equal(slices.Compact(gone), want) {
		b.t.Errorf("%s\ncleared %q\n   want %q", sql, gone, want)
	}
}

func (bookings) property(org string, id int) []string {
	return []string{
		fmt.Sprintf("org:%s:property:%d", org, id), "org:" + org + ":properties",
		fmt.Sprintf("org:%s:pricing:%d:week", org, id), fmt.Sprintf("org:%s:pricing:%d:weekend:2-guests", org, id),
	}
}

// days names a property's availability from one day of March to another.
func (bookings) days(org string, id, from, to int) []string {
	var keys []string
	for day := from; day <= to; day++ {
		keys = append(keys, fmt.Sprintf("org:%s:availability:%d:2027-03-%02d", org, id, day))
	}
	return keys
}

// killWhileDeleting kills the worker once the deletes that sql calls for have begun, and cannot end.
func (b bookings) killWhileDeleting(w *rig.Worker, sql string, meanwhile func()) {
	b.t.Helper()
	ctx := b.t.Context()
	blocked := func() bool { return !strings.Contains(b.cache.Info(ctx, "clients").Val(), "\nblocked_clients:0") }
	b.check(b.cache.Do(ctx, "CLIENT", "PAUSE", 600_000, "WRITE").Err())
	b.Exec(sql)
	testenv.Eventually(b.t, "the worker is deleting", blocked)
	meanwhile()
	w.Kill()
	testenv.Eventually(b.t, "Redis drops the dead worker's commands", func() bool { return !blocked() })
	b.check(b.cache.ClientUnpause(ctx).Err())
	if len(b.cached()) == 0 {
		b.t.Fatal("the kill came too late to prove anything")
	}
}

func TestBookingsClearExactlyTheirKeys(t *testing.T) {
	b := newBookings(t, false)
	w := b.Start("FENCEPOST_LOG_LEVEL=debug")

	b.clears(`UPDATE properties SET price = 120 WHERE org_id = 'acme' AND id = 1`, b.property("acme", 1)...)
	b.clears(`UPDATE properties SET name = 'Attic' WHERE org_id = '*' AND id = 1`, b.property("*", 1)...)
	b.clears(`UPDATE properties SET notes = 'repaint'`)
	b.clears(`BEGIN; UPDATE properties SET price = 1; ROLLBACK`)

	b.clears(`INSERT INTO bookings VALUES (1, 'acme', 1, '2027-03-03', '2027-03-05')`, b.days("acme", 1, 3, 5)...)
	b.clears(`INSERT INTO bookings VALUES (2, '*', 1, '2027-03-03', '2027-03-03')`, b.days("*", 1, 3, 3)...)
	b.clears(`UPDATE bookings SET check_in = '2027-03-10', check_out = '2027-03-12' WHERE id = 1`,
		slices.Concat(b.days("acme", 1, 3, 5), b.days("acme", 1, 10, 12))...)
	b.clears(`UPDATE bookings SET guest_note = 'arrives late'`)
	b.clears(`UPDATE bookings SET check_out = 'infinity' WHERE id = 2`, b.days("*", 1, 1, 20)...)
	b.clears(`DELETE FROM properties WHERE org_id = 'acme' AND id = 1`, slices.Concat(b.property("acme", 1), b.days("acme", 1, 10, 12))...)

	var everyDay []string
	for _, org := range []string{"acme", "zenith", "*"} {
		everyDay = slices.Concat(everyDay, b.days(org, 1, 1, 20), b.days(org, 2, 1, 20))
	}
	b.clears(`TRUNCATE bookings`, everyDay...)

	w.AwaitLog(`"key":"org:acme:pricing:1:week","reason":"matches org:acme:pricing:1:*"`)
	if n := w.Metric(`fencepost_rule_keys_deleted_total{rule="property"}`); n != 12 {
		t.Errorf("the property rule counts %v keys, want 12", n)
	}
}

func TestBookingsMessageFollowsTheDeletesInTheRulesRedis(t *testing.T) {
	b := newBookings(t, true)
	b.Start()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	sub := b.cache.Subscribe(ctx, "cache-invalidated")
	defer sub.Close()
	_, err := sub.Receive(ctx)
	b.check(err)
	keys := b.property("acme", 1)
	for i := range 5000 {
		keys = append(keys, fmt.Sprint("org:acme:pricing:1:", i))
	}
	b.fill(keys...)
	b.check(b.Redis.Set(ctx, keys[0], "not the cache", 0).Err())

	b.Exec(`UPDATE properties SET price = 120 WHERE org_id = 'acme' AND id = 1`)
	message, err := sub.ReceiveMessage(ctx)
	b.check(err)
	if left := b.cached(); message.Payload != "property:acme:1" || len(left) > 0 {
		t.Errorf("heard %q with %d keys left", message.Payload, len(left))
	}
	if b.Redis.Exists(ctx, keys[0]).Val() != 1 {
		t.Error("a key was deleted from the Redis of the fences")
	}
}

func TestBookingsSecondDeleteCatchesASlowFill(t *testing.T) {
	b := newBookings(t, false)
	b.Start()
	// However slow this machine is, the fill must land between the two deletes.
	b.Exec(`CREATE FUNCTION postpone() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.due_at := NEW.due_at + interval ''1 hour''; RETURN NEW; END';
CREATE TRIGGER postpone BEFORE INSERT ON fencepost.rule_tasks FOR EACH ROW EXECUTE FUNCTION public.postpone()`)
	blocked := b.days("acme", 1, 1, 2)
	b.fill(blocked...)
	b.Exec(`SELECT fencepost.emit('calendar', '1', 'calendar.blocked',
	'{"org_id": "acme", "property_id": 1, "period": {"from": "2027-03-01", "to": "2027-03-02T11:00:00Z"}}')`)
	b.Sync()
	if left := b.cached(); len(left) > 0 {
		t.Fatalf("the first delete left %q", left)
	}
	b.fill(blocked...)
	b.Exec(`UPDATE fencepost.rule_tasks SET due_at = due_at - interval '1 hour'`)
	b.settle()
	if left := b.cached(); len(left) > 0 {
		t.Errorf("the second delete left %q", left)
	}
}

func TestBookingsKillLosesNoDelete(t *testing.T) {
	b := newBookings(t, true)
	w := b.Start()
	recovers := func(from string) {
		t.Helper()
		w = b.Start()
		b.settle()
		if left := b.cached(); len(left) > 0 {
			t.Fatalf("a kill during %s left %d keys, such as %s", from, len(left), left[0])
		}
	}
	var keys []string
	for id := 10; id < 1010; id++ {
		keys = slices.Concat(keys, b.property("acme", id), b.days("acme", id, 1, 3))
	}
	b.fill(keys...)
	b.killWhileDeleting(w, `INSERT INTO properties SELECT 'acme', id, 'Loft', 100 FROM generate_series(10, 1009) id;
INSERT INTO bookings SELECT id, 'acme', id, '2027-03-01', '2027-03-03' FROM generate_series(10, 1009) id`, func() {})
	recovers("the stream's deletes")

	// The stream goes on while the scan is stuck, so only the queued pattern can make up for this kill.
	b.fill(b.days("zenith", 1, 1, 20)...)
	b.killWhileDeleting(w, `TRUNCATE bookings`, b.Sync)
	recovers("a scan")
}

func TestBookingsDeleteByHand(t *testing.T) {
	b := newBookings(t, true)
	b.Setup()
	b.fill(slices.Concat(b.days("acme", 1, 1, 17), b.days("zenith", 1, 1, 1))...)
	for _, c := range []struct {
		flags []string
		left  int
	}{{[]string{"--dry-run"}, 18}, {nil, 1}} {
		out := b.MustRun("repair", append([]string{"invalidate", "--matching", "org:acme:*"}, c.flags...)...)
		if left := b.cached(); !strings.Contains(out, "17") || len(left) != c.left {
			t.Errorf("%v printed %q and left %d keys", c.flags, out, len(left))
		}
	}
}
