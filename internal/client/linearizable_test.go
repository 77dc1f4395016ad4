package client_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func fenced(s *ct.Site) subject {
	n := s.Node()
	hits := func() int {
		return int(n.Metric("cache_hits_total{cache_type=room,level=l1}") + n.Metric("cache_hits_total{cache_type=room,level=l2}"))
	}
	return subject{read: n.Rooms.Get, hits: hits, write: func(ctx context.Context, room int64, name string, d death) error {
		if d == survives {
			_, err := n.Rooms.Write(ctx, room, func(ctx context.Context, tx pgx.Tx, version int64) (string, error) {
				return name, change(ctx, tx, room, name, version)
			})
			if name == "" && errors.Is(err, cache.ErrNotFound) {
				return nil // a delete of what was gone, which the history must bear out like any other
			}
			return err
		}
		tx, err := s.Pool.Begin(ctx)
		if err != nil {
			return err
		}
		// PostgreSQL does this for a process that has died.
		defer func() { _ = tx.Rollback(ctx) }()
		w := n.Begin(tx)
		version, err := w.Reserve(ctx, fence.KeyOf("room", room))
		if err == nil && d != afterReserve {
			err = change(ctx, tx, room, name, version)
		}
		if err == nil && d == afterCommit {
			err = tx.Commit(ctx)
		}
		if d == aborts {
			w.Abort(ctx)
		}
		return err
	}}
}

func TestG1HistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	for seed, config := range []string{ct.Config, strings.Replace(ct.Config, "key: [id],", "key: [id], sparse: true,", 1)} {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			s := ct.New(t, rig.Options{Config: config, Shards: 2})
			s.Node().Warm(1, "old")
			subjects, r := []subject{fenced(s), fenced(s), fenced(s)}, &recorder{writes: map[death]int{}}
			// The clients never pause, so the worker starts on a backlog and is killed in mid-stride.
			var worker *rig.Worker
			for phase, meanwhile := range []func(){
				func() {},
				func() { worker = s.Start() },
				s.Sync,
				func() { worker.Kill() },
				func() { ct.Must(t, s.Redis.FlushAll(t.Context()).Err()) },
				func() { worker = s.Start() },
				s.Sync,
			} {
				ended := make(chan error, 1)
				go func() { ended <- r.run(t.Context(), subjects, uint64(100*seed+phase), 200) }()
				meanwhile()
				ct.Must(t, <-ended)
			}
			ct.Equal(t, "the verdict", r.verdict(), porcupine.Ok)

			hits := 0
			for _, subject := range subjects {
				hits += subject.hits()
			}
			t.Logf("%d of %d reads were hits; writes by their end: %v", hits, r.reads, r.writes)
			ct.Equal(t, "ways in which writers ended", len(r.writes), int(aborts)+1)
			ct.Equal(t, "a quarter of the reads or more were hits", 4*hits >= r.reads, true)
			testenv.Eventually(t, "no reservation is left", func() bool { return s.Reservations() == 0 })
		})
	}
}

// cacheAside deletes its key after each commit, and fills it after each miss.
func cacheAside(s *ct.Site) subject {
	return subject{
		read: func(ctx context.Context, room int64) (string, error) {
			name, err := s.Redis.Get(ctx, fmt.Sprint("aside:", room)).Result()
			if !errors.Is(err, redis.Nil) {
				return name, err
			}
			if err := s.Pool.QueryRow(ctx, `SELECT name FROM rooms WHERE id = $1`, room).Scan(&name); errors.Is(err, pgx.ErrNoRows) {
				return "", cache.ErrNotFound
			} else if err != nil {
				return "", err
			}
			return name, s.Redis.Set(ctx, fmt.Sprint("aside:", room), name, time.Minute).Err()
		},
		write: func(ctx context.Context, room int64, name string, d death) error {
			if !d.commits() {
				return nil
			}
			err := pgx.BeginFunc(ctx, s.Pool, func(tx pgx.Tx) error { return change(ctx, tx, room, name, 1) })
			if err != nil || d == afterCommit {
				return err
			}
			return s.Redis.Del(ctx, fmt.Sprint("aside:", room)).Err()
		},
	}
}

func TestTheSameCheckCatchesCacheAside(t *testing.T) {
	s := ct.Plain(t)
	r := &recorder{writes: map[death]int{}}
	ct.Must(t, r.run(t.Context(), []subject{cacheAside(s), cacheAside(s), cacheAside(s)}, 0, 400))
	ct.Equal(t, "the verdict", r.verdict(), porcupine.Illegal)
}
