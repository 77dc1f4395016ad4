package streams_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/fence"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/streams"
)

// subscriber is a subscription whose entries are told as short texts.
type subscriber struct {
	t       *testing.T
	entries chan streams.Invalidation
}

func subscribe(t *testing.T, rdb redis.UniversalClient, shards int) *subscriber {
	t.Helper()
	sub, ended := &subscriber{t: t, entries: make(chan streams.Invalidation, 1000)}, make(chan error, 1)
	go func() {
		ended <- streams.Subscribe(t.Context(), rdb, streams.Options{}, func(inv streams.Invalidation) { sub.entries <- inv })
	}()
	t.Cleanup(func() { ct.Is(t, <-ended, context.Canceled) })
	for range shards {
		sub.expect("gap")
	}
	return sub
}

func (sub *subscriber) next() streams.Invalidation {
	sub.t.Helper()
	testenv.Eventually(sub.t, "an entry arrives", func() bool { return len(sub.entries) > 0 })
	return <-sub.entries
}

func describe(inv streams.Invalidation) string {
	if inv.Gap && inv.Op == streams.Reset {
		return "gap"
	}
	text := strings.Join(append([]string{string(inv.Op), inv.Domain}, inv.Key...), " ")
	if inv.Version != nil {
		text += fmt.Sprint(" v", *inv.Version)
	}
	return text
}

func (sub *subscriber) expect(texts ...string) {
	sub.t.Helper()
	for _, want := range texts {
		ct.Equal(sub.t, "the next entry", describe(sub.next()), want)
	}
}

const roomsOnly = `{patrol: {interval: 0}, domains: [{name: room, table: rooms, key: [id], version: version}, {name: report}]}`

func TestG3EverySubscriberGetsEveryEntryInOrder(t *testing.T) {
	t.Parallel()
	s := ct.New(t, rig.Options{Config: roomsOnly})
	s.Work()
	subscribers := []*subscriber{subscribe(t, s.Redis, 1), subscribe(t, s.Redis, 1)}
	before := len(s.Invalidations())
	s.Exec(`INSERT INTO rooms (id, name) VALUES (50, 'x'); UPDATE rooms SET version = 2 WHERE id = 50; DELETE FROM rooms WHERE id = 50`)
	s.Exec(`BEGIN; UPDATE rooms SET version = 9; ROLLBACK`)
	s.Exec(`SELECT fencepost.invalidate('report', 'a:b', '100%')`)
	s.Exec(`TRUNCATE rooms`)
	for _, sub := range subscribers {
		first := sub.next()
		ct.Equal(t, "the first entry", describe(first), "insert room 50 v1")
		ct.Equal(t, "it has a seq and an LSN", first.Seq == int64(before+1) && first.LSN != "" && !first.Replay, true)
		sub.expect("update room 50 v2", "delete room 50 v2", "invalidate report a:b 100%", "truncate room")
	}
	ct.Equal(t, "entries, with none republished", len(s.Invalidations()), before+5)
}

func TestSubscriberReadsEveryShard(t *testing.T) {
	t.Parallel()
	s := ct.New(t, rig.Options{Config: roomsOnly, Shards: 4})
	s.Work()
	sub := subscribe(t, s.Redis, 4)
	s.Exec(`UPDATE rooms SET version = 2`)
	keys, shards := map[string]bool{}, map[int]bool{}
	for range 20 {
		inv := sub.next()
		keys[describe(inv)], shards[inv.Shard] = true, true
	}
	ct.Equal(t, "keys", len(keys), 20)
	ct.Equal(t, "shards", len(shards), 4)
}

func TestG4SubscriberResumesOrReportsAGap(t *testing.T) {
	t.Parallel()
	trim := func(keep int64) func(*testing.T, *ct.Site) {
		return func(t *testing.T, s *ct.Site) {
			ct.Must(t, s.Redis.XTrimMaxLen(t.Context(), s.Store.Invalidations(0), keep).Err())
		}
	}
	for name, c := range map[string]struct {
		meanwhile func(*testing.T, *ct.Site)
		want      []string
	}{
		"nothing lost":       {trim(2), []string{"invalidate room 2", "invalidate room 3"}},
		"trimmed in part":    {trim(1), []string{"gap", "invalidate room 3"}},
		"trimmed to nothing": {trim(0), []string{"gap"}},
		"flushed":            {func(t *testing.T, s *ct.Site) { ct.Must(t, s.Redis.FlushAll(t.Context()).Err()) }, []string{"gap"}},
		"rolled back": {func(t *testing.T, s *ct.Site) {
			s.RedisServer.Kill()
			ct.Must(t, s.RedisServer.Start(t.Context()))
		}, []string{"gap"}},
		"an op from a later release": {func(t *testing.T, s *ct.Site) {
			ct.Must(t, s.Redis.XAdd(t.Context(), &redis.XAddArgs{Stream: s.Store.Invalidations(0), Values: []string{"op", "merge"}}).Err())
		}, []string{"invalidate room 2", "invalidate room 3", "gap"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := ct.Plain(t)
			n, proxy := s.Node(), testenv.Proxy(t, s.RedisServer.Addr())
			n.Warm(1, "old")
			ct.Must(t, s.Redis.Save(t.Context()).Err())
			sub := subscribe(t, s.Dial(proxy.Addr()), 1)
			ct.Must(t, n.Invalidate(t.Context(), fence.KeyOf("room", 1)))
			sub.expect("invalidate room 1")

			proxy.Cut()
			ct.Must(t, n.Invalidate(t.Context(), fence.KeyOf("room", 2), fence.KeyOf("room", 3)))
			c.meanwhile(t, s)
			ct.Must(t, proxy.Restore())
			sub.expect(c.want...)
			testenv.Eventually(t, "Redis takes an entry", func() bool { return n.Invalidate(t.Context(), fence.KeyOf("room", 4)) == nil })
			// After a restart the node may have announced its recovery first.
			last := sub.next()
			if last.Op == streams.Reset && !last.Gap {
				last = sub.next()
			}
			ct.Equal(t, "the entry after that", describe(last), "invalidate room 4")
		})
	}
}

func TestSubscribeReturnsIfRedisRefusesIt(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t)
	ct.Must(t, testenv.RedisClient(t, server).ConfigSet(t.Context(), "requirepass", "test-only").Err())
	err := streams.Subscribe(t.Context(), testenv.RedisClient(t, server), streams.Options{}, func(streams.Invalidation) {})
	ct.Is(t, err, fence.ErrAuth)
}

func TestG3EventsAreFoundAndParsed(t *testing.T) {
	t.Parallel()
	s := ct.New(t, rig.Options{Shards: 3})
	s.Work()
	id := testenv.Value[string](t, s.Pool, `SELECT fencepost.emit('rooms', '7', 'room.opened', '{"n": 1}')`)
	s.Sync()
	names, err := streams.EventStreams(t.Context(), s.Redis, streams.Options{})
	ct.Must(t, err)
	ct.Equal(t, "streams", len(names), 3)
	var messages []redis.XMessage
	for _, name := range names {
		messages = append(messages, s.Redis.XRange(t.Context(), name, "-", "+").Val()...)
	}
	ct.Equal(t, "events", len(messages), 1)
	e, err := streams.ParseEvent(messages[0])
	ct.Must(t, err)
	ct.Equal(t, "the event", strings.Join([]string{e.ID, e.Topic, e.Key, e.Type, string(e.Payload)}, " "), id+` rooms 7 room.opened {"n": 1}`)

	_, err = streams.ParseEvent(redis.XMessage{Values: map[string]any{"op": "reset"}})
	ct.Equal(t, "an invalidation is refused", err != nil, true)
	_, err = streams.EventStreams(t.Context(), s.Redis, streams.Options{Prefix: "other"})
	ct.Equal(t, "an unknown prefix is refused", err != nil, true)
}
