package fence_test

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/fence"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func room(id int64) fence.Key { return fence.KeyOf("room", id) }

// rename reserves and renames room 1, and then leaves by way of exit.
func rename(ctx context.Context, n *ct.Node, exit func(context.Context, pgx.Tx) error) error {
	return n.Write(ctx, func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
		version, err := w.Reserve(ctx, room(1))
		if err == nil {
			err = ct.Upsert(ctx, tx, 1, "new", version)
		}
		if err != nil {
			return err
		}
		return exit(ctx, tx)
	})
}

func execute(sql string) func(context.Context, pgx.Tx) error {
	return func(ctx context.Context, tx pgx.Tx) error {
		_, err := tx.Exec(ctx, sql)
		return err
	}
}

func TestWriteLeavesNoReservationHoweverItFails(t *testing.T) {
	s := ct.Plain(t)
	n, refusal := s.Node(), errors.New("refusal")
	failing := func(exit func(context.Context, pgx.Tx) error) func() error {
		return func() error { return rename(t.Context(), n, exit) }
	}
	for name, c := range map[string]struct {
		write func() error
		says  string
	}{
		"error":                 {failing(func(context.Context, pgx.Tx) error { return refusal }), "refusal"},
		"deferred constraint":   {failing(execute(`UPDATE rooms SET parent = 99 WHERE id = 1`)), "commit: ERROR"},
		"another version":       {failing(execute(`UPDATE rooms SET version = 77 WHERE id = 1`)), "has version 77, not 2"},
		"commit inside":         {failing(func(ctx context.Context, tx pgx.Tx) error { return tx.Commit(ctx) }), "Write ends the transaction itself"},
		"connection terminated": {failing(execute(`SELECT pg_terminate_backend(pg_backend_pid())`)), "57P01"},
		"swallowed SQL error": {failing(func(ctx context.Context, tx pgx.Tx) error {
			_ = execute(`SELECT 1/0`)(ctx, tx)
			return nil
		}), "25P02"},
		"CAS miss": {func() error {
			return n.Write(t.Context(), func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
				version, err := w.Reserve(ctx, room(1))
				if err == nil {
					_, err = tx.Exec(ctx, `UPDATE rooms SET name = 'new', version = $1 WHERE id = 1 AND version = 41`, version)
				}
				return err
			})
		}, fence.ErrNotWritten.Error()},
		"panic": {func() (err error) {
			defer func() { err = fmt.Errorf("recovered %v", recover()) }()
			return rename(t.Context(), n, func(context.Context, pgx.Tx) error { panic("boom") })
		}, "recovered boom"},
		"cancelled context": {func() error {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			return rename(ctx, n, func(context.Context, pgx.Tx) error { cancel(); return nil })
		}, "context canceled"},
		"cancelled before any reservation": {func() error {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			return n.Write(ctx, func(context.Context, pgx.Tx, *fence.Writer) error { cancel(); return nil })
		}, "context canceled"},
		"swallowed failure of Reserve": {func() error {
			return n.Write(t.Context(), func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
				_, _ = w.Reserve(ctx, fence.KeyOf("room", "one"))
				return ct.Upsert(ctx, tx, 1, "new", 2)
			})
		}, fence.ErrBadKey.Error()},
	} {
		n.Warm(1, "old")
		if err := c.write(); err == nil || !strings.Contains(err.Error(), c.says) || errors.Is(err, fence.ErrCommitUnknown) {
			t.Errorf("%s: got %v, want a certain failure with %q", name, err, c.says)
		}
		ct.Equal(t, name+": the row", s.Name(1), "old")
		ct.Equal(t, name+": reservations", s.Reservations(), 0)
		ct.Equal(t, name+": the gauge", n.Metric("cache_fence_pending{domain=room}"), 0)
	}
	testenv.Eventually(t, "every connection is back", func() bool { return s.Pool.Stat().AcquiredConns() == 0 })
}

func TestG1RowStoresExactlyTheReservedVersion(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	n.Warm(1, "old")
	agree := func(want int64) {
		t.Helper()
		ct.Equal(t, "the row's version", testenv.Value[int64](t, s.Pool, `SELECT version FROM rooms WHERE id = 50`), want)
		ct.Equal(t, "the fence's version", s.Room(50).Version.N, want)
	}
	ct.Must(t, n.Rename(t.Context(), 50, "inserted"))
	agree(1)
	ct.Must(t, n.Rename(t.Context(), 50, "updated"))
	agree(2)
	ct.Must(t, n.Write(t.Context(), func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
		_, err := w.Reserve(ctx, room(50))
		return errors.Join(err, execute(`DELETE FROM rooms WHERE id = 50`)(ctx, tx))
	}))
	ct.Equal(t, "a tombstone at version 3", s.Room(50).Deleted && s.Room(50).Version.N == 3, true)
	ct.Must(t, n.Rename(t.Context(), 50, "inserted again"))
	agree(4)
	s.Exec(`UPDATE rooms SET version = 9007199254740992 WHERE id = 50`)
	ct.Must(t, n.Rename(t.Context(), 50, "beyond a float"))
	agree(9007199254740993)
	s.Exec(`UPDATE rooms SET version = 9223372036854775807 WHERE id = 50`)
	ct.Is(t, n.Rename(t.Context(), 50, "overflow"), fence.ErrInvalid)
}

func TestWriteFailsBeforePostgreSQLChangesIfRedisIsDown(t *testing.T) {
	s := ct.Plain(t)
	s.RedisServer.Kill()
	n := s.NodeWith(ct.NodeOptions{Redis: s.Dial(s.RedisServer.Addr())})
	ct.Is(t, n.Rename(t.Context(), 1, "new"), fence.ErrUnavailable)
	n.Sees(1, "old")
}

func TestG1FailedFenceCommitIsNoErrorAndTheWorkerFinishesIt(t *testing.T) {
	s := ct.Plain(t)
	proxy, reader := testenv.Proxy(t, s.RedisServer.Addr()), s.Node()
	n := s.NodeWith(ct.NodeOptions{Redis: s.Dial(proxy.Addr())})
	reader.Warm(1, "old")
	ct.Must(t, rename(t.Context(), n, func(context.Context, pgx.Tx) error { proxy.Cut(); return nil }))
	ct.Equal(t, "reservations", s.Reservations(), 1)
	ct.Equal(t, "failures counted", n.Metric("cache_fence_operations_total{domain=room,operation=commit,result=unavailable}"), 1)
	s.Work()
	ct.Equal(t, "reservations once the worker is up", s.Reservations(), 0)
	reader.Warm(1, "new")
}

func TestG1LostReplyToCommitIsUnknownAndHarmless(t *testing.T) {
	s := ct.Plain(t)
	address, err := url.Parse(s.PostgresURL)
	ct.Must(t, err)
	proxy, reader := testenv.Proxy(t, address.Host), s.Node()
	n := s.Node()
	reader.Warm(1, "old")
	tx, err := testenv.Pool(t, proxy.URL(s.PostgresURL)).Begin(t.Context())
	ct.Must(t, err)
	w := n.Begin(beforeCommit{Tx: tx, act: proxy.DropReplies})
	version, err := w.Reserve(t.Context(), room(1))
	ct.Must(t, err)
	ct.Must(t, ct.Upsert(t.Context(), tx, 1, "new", version))
	result := make(chan error, 1)
	go func() { result <- w.Commit(t.Context()) }()
	testenv.Eventually(t, "COMMIT lands", func() bool { return s.Name(1) == "new" })
	proxy.Cut()
	ct.Is(t, <-result, fence.ErrCommitUnknown)
	ct.Equal(t, "reservations, with the transaction known to be over", s.Reservations(), 0)
	reader.Warm(1, "new")
}

type beforeCommit struct {
	pgx.Tx
	act func()
}

func (tx beforeCommit) Commit(ctx context.Context) error {
	tx.act()
	return tx.Tx.Commit(ctx)
}
