package cache_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/rig"
)

type member struct{ Room, User int64 }

func newCache[K comparable, V any](t *testing.T, n *ct.Node, options cache.Options[K, V]) *cache.Cache[K, V] {
	t.Helper()
	c, err := cache.New(n.Coordinator, options)
	ct.Must(t, err)
	return c
}

func reads[K, V comparable](t *testing.T, c *cache.Cache[K, V], key K, want V) {
	t.Helper()
	if got, err := c.Get(t.Context(), key); err != nil || got != want {
		t.Fatalf("%v reads %v, %v; want %v", key, got, err, want)
	}
}

// newPermissions caches "<role> in <room's name>", and counts its loads.
func newPermissions(t *testing.T, s *ct.Site, n *ct.Node) (*cache.Cache[member, string], *atomic.Int64) {
	t.Helper()
	loads := new(atomic.Int64)
	return newCache(t, n, cache.Options[member, string]{
		Name:    "permission",
		Sources: func(m member) []fence.Key { return []fence.Key{fence.KeyOf("member", m), fence.KeyOf("room", m.Room)} },
		Load: func(ctx context.Context, m member) (text string, version int64, err error) {
			loads.Add(1)
			err = s.Pool.QueryRow(ctx, `SELECT coalesce(m.role, 'stranger') || ' in ' || r.name, coalesce(m.version, 0)
				FROM rooms r LEFT JOIN members m ON m.room_id = r.id AND m.user_id = $2 WHERE r.id = $1`, m.Room, m.User).Scan(&text, &version)
			return text, version, err
		},
	}), loads
}

// setRole makes a fenced write of a member. An empty role deletes the row.
func setRole(t *testing.T, n *ct.Node, m member, role string, more ...fence.Key) {
	t.Helper()
	ct.Must(t, n.Write(t.Context(), func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
		version, err := w.Reserve(ctx, fence.KeyOf("member", m), more...)
		if err == nil {
			_, err = tx.Exec(ctx, `DELETE FROM members WHERE room_id = $1 AND user_id = $2`, m.Room, m.User)
		}
		if err == nil && role != "" {
			_, err = tx.Exec(ctx, `INSERT INTO members VALUES ($1, $2, $3, $4)`, m.Room, m.User, role, version)
		}
		return err
	}))
}

func TestG1DerivedEntriesFollowEverySourceAndNoOther(t *testing.T) {
	t.Parallel()
	s := ct.New(t, rig.Options{Shards: 4})
	reader, writer := s.Node(), s.Node()
	reader.Warm(1, "old")
	permissions, loads := newPermissions(t, s, reader)
	expect := func(wantLoads int64, want ...string) {
		t.Helper()
		loads.Store(0)
		for range 2 {
			for i, text := range want {
				reads(t, permissions, member{1, int64(i + 1)}, text)
			}
		}
		ct.Equal(t, "loads", loads.Load(), wantLoads)
	}
	expect(3, "guest in old", "guest in old", "stranger in old")

	room, neighbour := s.Room(1).Raw, s.Fence("member", "1", "2").Raw
	setRole(t, writer, member{1, 1}, "admin")
	ct.Equal(t, "the room's fence", s.Room(1).Raw, room)
	ct.Equal(t, "another member's fence", s.Fence("member", "1", "2").Raw, neighbour)
	expect(1, "admin in old", "guest in old", "stranger in old")

	ct.Must(t, writer.Rename(t.Context(), 1, "new"))
	expect(3, "admin in new", "guest in new", "stranger in new")

	setRole(t, writer, member{1, 2}, "")
	setRole(t, writer, member{1, 3}, "guest")
	expect(2, "admin in new", "stranger in new", "guest in new")
	setRole(t, writer, member{1, 2}, "guest")
	expect(1, "admin in new", "guest in new", "guest in new")

	permissions, loads = newPermissions(t, s, writer)
	expect(0, "admin in new", "guest in new", "guest in new")
}

func TestG1DerivedValueLoadedUnderAReservationDiesWithIt(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	n.Warm(1, "old")
	permissions, _ := newPermissions(t, s, n)
	_, w := s.Node().Open(1, "new")
	reads(t, permissions, member{1, 1}, "guest in old")
	ct.Must(t, w.Commit(t.Context()))
	reads(t, permissions, member{1, 1}, "guest in new")
}

func newRoomLists(t *testing.T, s *ct.Site, n *ct.Node) (*cache.Cache[int64, string], *atomic.Int64) {
	t.Helper()
	loads := new(atomic.Int64)
	return newCache(t, n, cache.Options[int64, string]{
		Domain: "user_rooms",
		Load: func(ctx context.Context, user int64) (list string, _ int64, err error) {
			loads.Add(1)
			err = s.Pool.QueryRow(ctx, `SELECT coalesce(string_agg(room_id::text, ',' ORDER BY room_id), '') FROM members WHERE user_id = $1`, user).Scan(&list)
			return list, 0, err
		},
	}), loads
}

func TestVersionlessDomainServesAsATag(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	n.Warm(1, "old")
	lists, loads := newRoomLists(t, s, n)
	counts := newCache(t, n, cache.Options[int64, int]{
		Name:    "room_count",
		Sources: func(user int64) []fence.Key { return []fence.Key{fence.KeyOf("user_rooms", user)} },
		Load: func(ctx context.Context, user int64) (count int, _ int64, err error) {
			err = s.Pool.QueryRow(ctx, `SELECT count(*) FROM members WHERE user_id = $1`, user).Scan(&count)
			return count, 0, err
		},
	})
	for range 2 {
		reads(t, lists, 1, "1,2")
		reads(t, counts, 1, 2)
	}
	ct.Equal(t, "loads", loads.Load(), 1)

	setRole(t, s.Node(), member{3, 1}, "guest", fence.KeyOf("user_rooms", 1))
	reads(t, lists, 1, "1,2,3")
	reads(t, counts, 1, 3)

	s.Work()
	reads(t, lists, 1, "1,2,3")
	reads(t, counts, 1, 3)
	s.Exec(`DELETE FROM members WHERE room_id = 2`)
	s.Sync()
	reads(t, lists, 1, "1,3")
	reads(t, counts, 1, 2)
}

func TestGetConfirmedRechecksADenialOnceAndMendsEveryNode(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	n.Warm(1, "old")
	lists, loads := newRoomLists(t, s, n)
	elsewhere, _ := newRoomLists(t, s, s.Node())
	confirm := func(room, want string, wantLoads int64) {
		t.Helper()
		loads.Store(0)
		list, err := lists.GetConfirmed(t.Context(), 1, func(list string) bool { return strings.Contains(list, room) })
		ct.Must(t, err)
		ct.Equal(t, "the list", list, want)
		ct.Equal(t, "loads", loads.Load(), wantLoads)
	}
	confirm("3", "1,2", 1) // just loaded, so not asked twice
	confirm("1", "1,2", 0)
	confirm("3", "1,2", 1)
	reads(t, elsewhere, 1, "1,2")

	s.Exec(`INSERT INTO members VALUES (3, 1, 'guest')`) // with no worker to tell of it
	confirm("3", "1,2,3", 1)
	reads(t, elsewhere, 1, "1,2,3")
}
