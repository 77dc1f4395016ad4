// Command rooms is a small watch-together service whose caches are never stale. Run two of it.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/fence"
)

func main() {
	listen := flag.String("listen", "127.0.0.1:8081", "the `address` to serve on")
	flag.Parse()
	if err := run(*listen); err != nil {
		slog.Error("rooms stopped", "error", err)
		os.Exit(1)
	}
}

func run(listen string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	pool, err := pgxpool.New(ctx, cmp.Or(os.Getenv("DATABASE_URL"), "postgres://localhost/rooms"))
	if err != nil {
		return err
	}
	defer pool.Close()
	options, err := redis.ParseURL(cmp.Or(os.Getenv("REDIS_URL"), "redis://localhost:6379/0"))
	if err != nil {
		return errors.New("REDIS_URL must look like redis://localhost:6379/0") // err may quote the password
	}
	rdb := redis.NewClient(options)
	defer rdb.Close()

	coordinator, err := fence.Connect(ctx, pool, rdb, fence.Options{})
	if err != nil {
		return err
	}
	defer coordinator.Close()
	s, err := newService(pool, coordinator)
	if err != nil {
		return err
	}
	if s.hub, err = startHub(ctx, rdb); err != nil {
		return err
	}

	server := &http.Server{
		Addr: listen, Handler: s.routes(), ReadHeaderTimeout: 10 * time.Second,
		BaseContext: func(net.Listener) context.Context { return ctx },
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	slog.Info("serving", "address", listen)
	if err := server.ListenAndServe(); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
