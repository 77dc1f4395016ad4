package fence_test

import (
	"database/sql"
	"errors"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/fence"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestG1WriterOfADatabaseSQLTransaction(t *testing.T) {
	s := ct.Plain(t)
	n, ctx := s.Node(), t.Context()
	db := stdlib.OpenDBFromPool(s.Pool)
	defer db.Close()
	for _, step := range []struct {
		name, want string
		end        func(*sql.Tx, *fence.Writer) error
	}{
		{"aborted", "old", func(*sql.Tx, *fence.Writer) error { return nil }},
		{"committed", "committed", func(_ *sql.Tx, w *fence.Writer) error { return w.Commit(ctx) }},
		{"by its owner", "by its owner", func(tx *sql.Tx, _ *fence.Writer) error { return tx.Commit() }},
		{"rolled back", "by its owner", func(tx *sql.Tx, _ *fence.Writer) error { return tx.Rollback() }},
	} {
		n.Warm(1, s.Name(1))
		tx, err := db.BeginTx(ctx, nil)
		ct.Must(t, err)
		w := n.BeginSQL(tx)
		version, err := w.Reserve(ctx, room(1))
		ct.Must(t, err)
		_, err = tx.ExecContext(ctx, `UPDATE rooms SET name = $1, version = $2 WHERE id = 1`, step.name, version)
		ct.Must(t, err)
		ct.Must(t, step.end(tx, w))
		w.Abort(ctx)
		ct.Equal(t, step.name+": reservations", s.Reservations(), 0)
		n.Sees(1, step.want)
	}
}

func TestG1OwnerMayCommitByItselfAndOnlyAbort(t *testing.T) {
	s := ct.Plain(t)
	n, reader := s.Node(), s.Node()
	reader.Warm(1, "old")
	tx, w := n.Open(1, "new")
	ct.Must(t, tx.Commit(t.Context()))
	w.Abort(t.Context())
	ct.Equal(t, "reservations", s.Reservations(), 0)
	reader.Warm(1, "new")

	_, err := w.Reserve(t.Context(), room(2))
	ct.Equal(t, "a finished Writer refuses more", err != nil && w.Commit(t.Context()) != nil, true)
}

func TestBeginRefusesASavepoint(t *testing.T) {
	s := ct.Plain(t)
	tx, err := s.Pool.Begin(t.Context())
	ct.Must(t, err)
	defer func() { _ = tx.Rollback(t.Context()) }()
	savepoint, err := tx.Begin(t.Context())
	ct.Must(t, err)
	w := s.Node().Begin(savepoint)
	_, err = w.Reserve(t.Context(), room(1))
	ct.Is(t, err, fence.ErrInvalid)
	ct.Is(t, w.Commit(t.Context()), fence.ErrInvalid)
	ct.Equal(t, "reservations", s.Reservations(), 0)
}

func TestConnectNamesWhatIsWrong(t *testing.T) {
	s := ct.Plain(t)
	small := redis.NewClient(&redis.Options{Addr: s.RedisServer.Addr(), PoolSize: 1})
	defer small.Close()
	ring := redis.NewRing(&redis.RingOptions{Addrs: map[string]string{"only": s.RedisServer.Addr()}})
	defer ring.Close()
	for words, c := range map[string]struct {
		pool    *pgxpool.Pool
		rdb     redis.UniversalClient
		options fence.Options
		class   error
	}{
		"needs a pgx pool":   {nil, s.Redis, fence.Options{}, fence.ErrInvalid},
		"cannot be negative": {s.Pool, s.Redis, fence.Options{Timeout: -1}, fence.ErrInvalid},
		"PoolSize is 1":      {s.Pool, small, fence.Options{}, fence.ErrInvalid},
		"redis.Ring":         {s.Pool, ring, fence.Options{}, fence.ErrInvalid},
		`prefix "other"`:     {s.Pool, s.Redis, fence.Options{Prefix: "other"}, fence.ErrNotSetUp},
		"cdcworker setup":    {testenv.Pool(t, testenv.Database(t)), s.Redis, fence.Options{}, fence.ErrNotSetUp},
	} {
		if _, err := fence.Connect(t.Context(), c.pool, c.rdb, c.options); !errors.Is(err, c.class) || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
}
