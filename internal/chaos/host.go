package main

import (
	"context"
	"errors"
	"fmt"
	"net/rpc"
	"os"
	"sync/atomic"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/sandbox"
)

// host is the place of one worker or client: one process after another, and its links to the servers.
type host struct {
	world           *world
	name            string
	postgres, redis *localenv.Proxy
	launch          func(context.Context) (*localenv.Process, error)
	// process is nil while the host is down.
	process *localenv.Process
}

func (h *host) urls() (postgres, redis string) {
	return h.postgres.URL(h.world.PostgresURL()), h.redis.URL(h.world.Redis.URL())
}

func (h *host) start(ctx context.Context) (err error) {
	h.process, err = h.launch(ctx)
	return err
}

func (h *host) kill() {
	if h.process != nil {
		h.process.Kill()
		h.world.keepLog(h.name, h.process.Output())
		h.process = nil
	}
}

func (h *host) close() {
	h.kill()
	for _, link := range []*localenv.Proxy{h.postgres, h.redis} {
		if link != nil {
			_ = link.Close()
		}
	}
}

// await waits until ready succeeds. A process may not need a restart for that.
func (h *host) await(ctx context.Context, ready func(context.Context) error) error {
	err := sandbox.Await(ctx, h.name+" recovers", func() error {
		if h.process.Exited() {
			return nil
		}
		return ready(ctx)
	})
	if h.process.Exited() {
		err = fmt.Errorf("%s exited by itself, with status %d", h.name, h.process.ExitCode())
	}
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
		h.world.tally.violate(aliveCheck, "%v", err)
	}
	return err
}

type worker struct {
	host
	current *sandbox.Worker
}

func (w *worker) launch(ctx context.Context) (_ *localenv.Process, err error) {
	postgres, redis := w.urls()
	if w.current, err = w.world.StartWorker(ctx, postgres, redis); err != nil {
		return nil, err
	}
	return w.current.Process, nil
}

// client is the host of a Node.
type client struct {
	host
	conn atomic.Pointer[rpc.Client]
}

func (c *client) launch(ctx context.Context) (*localenv.Process, error) {
	self, errSelf := os.Executable()
	addr, errAddr := localenv.FreeAddr()
	if err := errors.Join(errSelf, errAddr); err != nil {
		return nil, err
	}
	postgres, redis := c.urls()
	process, err := localenv.StartProcess(self, nil, listenEnv+"="+addr, postgresEnv+"="+postgres, redisEnv+"="+redis)
	if err != nil {
		return nil, err
	}
	return process, sandbox.AwaitStart(ctx, process, c.name, func(context.Context) error {
		conn, err := rpc.Dial("tcp", addr)
		if err != nil {
			return err
		}
		if old := c.conn.Swap(conn); old != nil {
			_ = old.Close()
		}
		return nil
	})
}

// recovered succeeds if the client passes a barrier and serves a strong read from its cache.
func (c *client) recovered(ctx context.Context) error {
	if _, err := call[bool](ctx, c, "Barrier", callTimeout); err != nil {
		return err
	}
	for key := range keyCount {
		if answer, err := call[Answer](ctx, c, "Read", Read{Domain: counterDomain, Key: key}); err != nil || answer.Hit {
			return err
		}
	}
	return errors.New("no read is a hit")
}

// call calls a method of the client's Node. It waits out a freeze, and fails at once if the process is dead.
func call[Reply, Args any](ctx context.Context, c *client, method string, args Args) (Reply, error) {
	var reply, none Reply
	select {
	case done := <-c.conn.Load().Go("Node."+method, args, &reply, nil).Done:
		return reply, done.Error
	case <-ctx.Done():
		return none, ctx.Err()
	case <-time.After(patience):
		c.world.tally.violate(aliveCheck, "%s did not answer %s(%+v) in %s", c.name, method, args, patience)
		return none, context.DeadlineExceeded
	}
}
