package testenv

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
)

var sharedPostgres = sync.OnceValues(func() (*localenv.Postgres, error) {
	server, err := localenv.StartPostgres(context.Background(), localenv.PostgresOptions{})
	if err == nil {
		atExit(server.Close)
	}
	return server, err
})

// Database returns the URL of an empty database on a server that the test
// binary shares. Slots and roles are server-wide: name them with Name.
func Database(t testing.TB) string {
	t.Helper()
	server, err := sharedPostgres()
	check(t, err)
	name := Name(t)
	check(t, administer(server, func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, "CREATE DATABASE "+name)
		return err
	}))
	t.Cleanup(func() {
		err := administer(server, func(ctx context.Context, conn *pgx.Conn) error { return dropDatabase(ctx, conn, name) })
		if err != nil {
			t.Errorf("drop database %s: %v", name, err)
		}
	})
	return server.URL(name)
}

func administer(server *localenv.Postgres, do func(context.Context, *pgx.Conn) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), deadline)
	defer cancel()
	conn, err := pgx.Connect(ctx, server.URL("postgres"))
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	return do(ctx, conn)
}

// dropDatabase takes the database's slots with it, but only once they are
// inactive, and a terminated sender needs a moment to let go.
func dropDatabase(ctx context.Context, conn *pgx.Conn, name string) error {
	if _, err := conn.Exec(ctx, "ALTER DATABASE "+name+" ALLOW_CONNECTIONS false"); err != nil {
		return err
	}
	for {
		_, err := conn.Exec(ctx, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = $1", name)
		if err != nil {
			return err
		}
		if _, err = conn.Exec(ctx, "DROP DATABASE "+name+" WITH (FORCE)"); err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("gave up: %w", err)
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// Postgres starts a server for this test alone, to restart, crash or reconfigure.
func Postgres(t testing.TB, options localenv.PostgresOptions) *localenv.Postgres {
	t.Helper()
	server, err := localenv.StartPostgres(t.Context(), options)
	check(t, err)
	closeWith(t, server)
	logOnFailure(t, "PostgreSQL", server.Log)
	return server
}

// Pool opens a pool of at least 16 connections, closed when the test ends.
func Pool(t testing.TB, url string) *pgxpool.Pool {
	t.Helper()
	config, err := pgxpool.ParseConfig(url)
	check(t, err)
	// The default follows the CPU count, which would let a test deadlock on a small machine only.
	config.MaxConns = max(config.MaxConns, 16)
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	check(t, err)
	t.Cleanup(func() {
		// Close waits for borrowed connections, which a failed test may never return.
		closed := make(chan struct{})
		go func() {
			pool.Close()
			close(closed)
		}()
		select {
		case <-closed:
		case <-time.After(20 * time.Second):
			t.Error("the test left a connection or a transaction open")
		}
	})
	return pool
}

// Exec runs SQL, and fails the test on an error. Without args it may hold
// several statements. It also works in a cleanup function.
func Exec(t testing.TB, pool *pgxpool.Pool, sql string, args ...any) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), deadline)
	defer cancel()
	if _, err := pool.Exec(ctx, sql, args...); err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
}

// Value runs a query that returns one value.
func Value[T any](t testing.TB, pool *pgxpool.Pool, sql string, args ...any) T {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), deadline)
	defer cancel()
	var value T
	if err := pool.QueryRow(ctx, sql, args...).Scan(&value); err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	return value
}
