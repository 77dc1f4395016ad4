package fence_test

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/fencepost-cdc/fencepost/fence"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/rig"
)

var tag = fence.KeyOf("user_rooms", 1)

// begin opens a transaction that is aborted when the test ends.
func begin(t *testing.T, s *ct.Site, n *ct.Node) *fence.Writer {
	t.Helper()
	tx, err := s.Pool.Begin(t.Context())
	ct.Must(t, err)
	w := n.Begin(tx)
	t.Cleanup(func() { w.Abort(t.Context()) })
	return w
}

func reserve(t *testing.T, w *fence.Writer, key fence.Key, more ...fence.Key) int64 {
	t.Helper()
	version, err := w.Reserve(t.Context(), key, more...)
	ct.Must(t, err)
	return version
}

func rooms(count int64) (keys []fence.Key) {
	for id := range count {
		keys = append(keys, room(id+1))
	}
	return keys
}

func TestReserveTakesAllKeysOrNoneAcrossShards(t *testing.T) {
	t.Parallel()
	s := ct.New(t, rig.Options{Shards: 4})
	n := s.NodeWith(ct.NodeOptions{WriteWait: 50 * time.Millisecond})
	holder := begin(t, s, n)
	reserve(t, holder, tag)

	w := begin(t, s, n)
	_, err := w.Reserve(t.Context(), tag, rooms(40)...)
	ct.Is(t, err, fence.ErrConflict)
	ct.Equal(t, "reservations after the first call failed", s.Reservations(), 1)
	w.Abort(t.Context())

	w = begin(t, s, n)
	reserve(t, w, room(1))
	_, err = w.Reserve(t.Context(), tag, rooms(40)...)
	ct.Is(t, err, fence.ErrConflict)
	ct.Equal(t, "reservations after a second call failed", s.Reservations(), 2)
	ct.Is(t, w.Commit(t.Context()), fence.ErrConflict)
	ct.Equal(t, "reservations after the refused Commit", s.Reservations(), 1)

	ct.Is(t, n.Write(t.Context(), func(ctx context.Context, _ pgx.Tx, w *fence.Writer) error {
		_, err := w.Reserve(ctx, tag)
		return err
	}), fence.ErrConflict)

	holder.Abort(t.Context())
	reserve(t, begin(t, s, n), tag, rooms(40)...)
	ct.Equal(t, "reservations without the conflict", s.Reservations(), 41)
}

func TestG1LateCopyOfAReleaseSparesTheNextAttempt(t *testing.T) {
	t.Parallel()
	for name, earlier := range map[string][]fence.Key{"first call": nil, "second call": {room(20)}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := ct.New(t, rig.Options{Shards: 4})
			holder := begin(t, s, s.Node())
			reserve(t, holder, tag)
			rdb, wire := s.Tap()
			w := begin(t, s, s.NodeWith(ct.NodeOptions{Redis: rdb}))
			for _, key := range earlier {
				reserve(t, w, key)
			}

			// Each release will reach Redis once more, as after a timeout and a retry. Unlike a claim, it names no fingerprint.
			claim := regexp.MustCompile(s.Room(1).Fingerprint + "|" + s.Fence("user_rooms", "1").Fingerprint)
			var sent [][]any
			trips := 0
			wire.Before(func(cmds []redis.Cmder) {
				if trips++; trips > 12 {
					holder.Abort(t.Context())
					return
				}
				for _, cmd := range cmds {
					if !claim.MatchString(fmt.Sprintf("%s", cmd.Args())) {
						sent = append(sent, cmd.Args())
					}
				}
			})
			reserve(t, w, tag, rooms(8)...)
			wire.Before(nil)
			for _, args := range sent {
				ct.Must(t, s.Redis.Do(t.Context(), args...).Err())
			}
			ct.Equal(t, "reservations", s.Reservations(), 9+len(earlier))
		})
	}
}

func TestG1DomainsThatShareAVersionColumnGetOneVersion(t *testing.T) {
	t.Parallel()
	s := ct.New(t, rig.Options{Shards: 4})
	n, slug := s.Node(), fence.KeyOf("slug", "lobby")
	n.Warm(1, "old")
	write := func(id int64, sql string) (version int64) {
		t.Helper()
		ct.Must(t, n.Write(t.Context(), func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
			version = reserve(t, w, room(id), slug)
			ofSlug, err := w.Version(ctx, slug)
			ct.Must(t, err)
			ct.Equal(t, "the slug's version", ofSlug, version)
			_, err = w.Version(ctx, room(2))
			ct.Is(t, err, fence.ErrBadKey)
			_, err = tx.Exec(ctx, sql, id, version)
			return err
		}))
		ct.Equal(t, "both fences agree", s.Room(id).Version.N == version && s.Fence("slug", "lobby").Version.N == version, true)
		return version
	}
	const insert = `INSERT INTO rooms (id, name, slug, version) VALUES ($1, 'new', 'lobby', $2)`
	ct.Equal(t, "an insert", write(50, insert), 1)
	ct.Equal(t, "an update", write(50, `UPDATE rooms SET version = $2 WHERE id = $1`), 2)
	ct.Equal(t, "a delete", write(50, `DELETE FROM rooms WHERE id = $1 AND version < $2`), 3)
	ct.Equal(t, "a new room above the slug's tombstone", write(51, insert), 4)
}

func TestContendedWritersAllSucceedAndLoseNoUpdate(t *testing.T) {
	t.Parallel()
	s := ct.New(t, rig.Options{Shards: 2})
	const writers, each = 6, 10
	var group errgroup.Group
	for i := range writers {
		// Room 50 starts out missing, so there is no row to lock, and half of them take the tag first.
		n, order := s.Node(), []fence.Key{room(50), tag}
		if i%2 == 0 {
			slices.Reverse(order)
		}
		write := func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
			for _, key := range order {
				if _, err := w.Reserve(ctx, key); err != nil {
					return err
				}
			}
			version, err := w.Version(ctx, room(50))
			if err == nil {
				_, err = tx.Exec(ctx, `INSERT INTO rooms (id, name, version) VALUES (50, 'x', $1)
					ON CONFLICT (id) DO UPDATE SET name = rooms.name || 'x', version = $1`, version)
			}
			return err
		}
		group.Go(func() (err error) {
			for range each {
				err = errors.Join(err, n.Write(t.Context(), write))
			}
			return err
		})
	}
	ct.Must(t, group.Wait())
	ct.Equal(t, "updates", len(s.Name(50)), writers*each)
	ct.Equal(t, "reservations", s.Reservations(), 0)
}

func TestNextWriterTakesOverFromOneThatDied(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	n.Warm(1, "old")
	tx, _ := n.Open(1, "lost")
	ct.Must(t, tx.Rollback(t.Context()))
	ct.Must(t, n.Rename(t.Context(), 1, "new"))
	ct.Equal(t, "reservations", s.Reservations(), 0)
	n.Warm(1, "new")
}
