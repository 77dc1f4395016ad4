package main

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/sandbox"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

// part is what a fault strikes. A round breaks parts in this order and mends them in reverse,
// so that a process is only ever started while the servers are up.
type part int

const (
	workerPart part = iota
	clientPart
	redisPart
	postgresPart
)

// mend undoes a fault.
type mend func(context.Context) error

func nothingToMend(context.Context) error { return nil }

// fault is one kind of fault. strike gets the leading worker or a client, if that is its part.
type fault struct {
	name   string
	part   part
	strike func(context.Context, *world, *host) (mend, error)
}

func faults() []fault {
	all := []fault{
		{"leader: stopped with SIGTERM", workerPart, stopLeader},
		{"every worker: killed", workerPart, killWorkers},
		{"Redis: restarted with its data", redisPart, restartRedis},
		{"Redis: restarted from an old RDB", redisPart, rewindRedis},
		{"Redis: FLUSHALL", redisPart, func(ctx context.Context, w *world, _ *host) (mend, error) {
			return nothingToMend, w.loseData(func() error { return w.Client.FlushAll(ctx).Err() })
		}},
		{"Redis: SCRIPT FLUSH", redisPart, func(ctx context.Context, w *world, _ *host) (mend, error) {
			return nothingToMend, w.Client.ScriptFlush(ctx).Err()
		}},
		{"Redis: frozen", redisPart, func(_ context.Context, w *world, _ *host) (mend, error) {
			return func(context.Context) error { return w.Redis.Thaw() }, w.Redis.Freeze()
		}},
		{"PostgreSQL: restarted", postgresPart, func(ctx context.Context, w *world, _ *host) (mend, error) {
			return w.Postgres.Start, w.Postgres.Stop(ctx)
		}},
		{"PostgreSQL: crashed", postgresPart, func(_ context.Context, w *world, _ *host) (mend, error) {
			return w.Postgres.Start, w.Postgres.Crash()
		}},
		{"PostgreSQL: frozen", postgresPart, func(_ context.Context, w *world, _ *host) (mend, error) {
			return func(context.Context) error { return w.Postgres.Thaw() }, w.Postgres.Freeze()
		}},
		{"PostgreSQL: slot dropped", postgresPart, dropSlot},
	}
	return append(append(all, hostFaults("leader", workerPart)...), hostFaults("client", clientPart)...)
}

func hostFaults(who string, p part) []fault {
	onLink := func(what string, link func(*host) *localenv.Proxy, harm func(*localenv.Proxy)) fault {
		return fault{who + ": " + what, p, func(_ context.Context, _ *world, h *host) (mend, error) {
			harm(link(h))
			return func(context.Context) error { return link(h).Restore() }, nil
		}}
	}
	postgres := func(h *host) *localenv.Proxy { return h.postgres }
	redis := func(h *host) *localenv.Proxy { return h.redis }
	return []fault{
		{who + ": killed", p, func(_ context.Context, _ *world, h *host) (mend, error) {
			h.kill()
			return h.start, nil
		}},
		{who + ": frozen", p, func(_ context.Context, _ *world, h *host) (mend, error) {
			return func(context.Context) error { return h.process.Signal(syscall.SIGCONT) }, h.process.Signal(syscall.SIGSTOP)
		}},
		onLink("cut off from PostgreSQL", postgres, (*localenv.Proxy).Cut),
		onLink("partitioned from PostgreSQL", postgres, (*localenv.Proxy).Blackhole),
		onLink("loses PostgreSQL's replies", postgres, (*localenv.Proxy).DropReplies),
		onLink("cut off from Redis", redis, (*localenv.Proxy).Cut),
		onLink("partitioned from Redis", redis, (*localenv.Proxy).Blackhole),
		onLink("loses Redis's replies", redis, (*localenv.Proxy).DropReplies),
	}
}

func stopLeader(ctx context.Context, _ *world, h *host) (mend, error) {
	if err := errors.Join(h.process.Signal(syscall.SIGTERM), h.process.Wait(ctx)); err != nil {
		return nil, fmt.Errorf("%s did not stop cleanly: %w", h.name, err)
	}
	h.kill()
	return h.start, nil
}

func killWorkers(_ context.Context, w *world, _ *host) (mend, error) {
	for _, worker := range w.workers {
		worker.kill()
	}
	return func(ctx context.Context) (err error) {
		for _, worker := range w.workers {
			err = errors.Join(err, worker.start(ctx))
		}
		return err
	}, nil
}

func restartRedis(ctx context.Context, w *world, _ *host) (mend, error) {
	// With a save point, an orderly shutdown writes everything out.
	if err := w.Client.ConfigSet(ctx, "save", "3600 1").Err(); err != nil {
		return nil, err
	}
	return w.Redis.Start, w.Redis.Stop(ctx)
}

func rewindRedis(ctx context.Context, w *world, _ *host) (mend, error) {
	if err := w.Client.Save(ctx).Err(); err != nil {
		return nil, err
	}
	wait.For(ctx, 700*time.Millisecond) // what the load does meanwhile is lost
	return w.Redis.Start, w.loseData(func() error {
		w.Redis.Kill()
		return nil
	})
}

func dropSlot(ctx context.Context, w *world, _ *host) (mend, error) {
	// A worker may take the slot again between the two calls.
	return nothingToMend, sandbox.Await(ctx, "the slot is dropped", func() error {
		_, err := w.Pool.Exec(ctx, `
			SELECT pg_terminate_backend(active_pid, 1000), pg_drop_replication_slot(slot_name)
			FROM pg_replication_slots WHERE slot_name = $1`, slot)
		return err
	})
}
