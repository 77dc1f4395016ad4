package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/sandbox"
)

const (
	workerCount, clientCount = 2, 2
	// The defaults, which config.yaml keeps.
	prefix, slot = "fencepost", "fencepost"
)

var (
	//go:embed schema.sql
	schema string
	//go:embed config.yaml
	config string
)

// world is everything that faults can strike.
type world struct {
	*sandbox.Sandbox
	tally   *tally
	logs    string
	layout  keys.Layout
	workers []*worker
	clients []*client

	// era counts the times that Redis has lost data. losing guards it, and is held while data is lost.
	losing sync.Mutex
	era    int
}

func startWorld(ctx context.Context, logs string, t *tally) (*world, error) {
	s, err := sandbox.Start(ctx, schema, config)
	if err != nil {
		return nil, err
	}
	w := &world{Sandbox: s, tally: t, logs: logs}
	w.OnClose(func() {
		w.keepLog("postgres", w.Postgres.Log())
		w.keepLog("redis", w.Redis.Log())
	})
	if err := w.populate(ctx); err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

func (w *world) populate(ctx context.Context) error {
	for i := range workerCount {
		worker := &worker{}
		w.workers = append(w.workers, worker)
		if err := w.add(ctx, &worker.host, fmt.Sprint("worker", i+1), worker.launch); err != nil {
			return err
		}
	}
	for i := range clientCount {
		client := &client{}
		w.clients = append(w.clients, client)
		if err := w.add(ctx, &client.host, fmt.Sprint("client", i+1), client.launch); err != nil {
			return err
		}
	}
	deployment, err := registry.Load(ctx, w.Pool, prefix)
	if err == nil {
		w.layout = keys.NewLayout(prefix, deployment.Shards)
	}
	return err
}

// add gives a host its own links to the servers, and starts its process.
func (w *world) add(ctx context.Context, h *host, name string, launch func(context.Context) (*localenv.Process, error)) (err error) {
	h.world, h.name, h.launch = w, name, launch
	w.OnClose(h.close)
	if h.postgres, err = localenv.StartProxy(w.Postgres.Addr()); err != nil {
		return err
	}
	if h.redis, err = localenv.StartProxy(w.Redis.Addr()); err != nil {
		return err
	}
	return h.start(ctx)
}

func (w *world) keepLog(name, text string) {
	file, err := os.OpenFile(filepath.Join(w.logs, name+".log"), os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	if err == nil {
		_, err = file.WriteString(text)
		err = errors.Join(err, file.Close())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "chaos: keep a log:", err)
	}
}

func (w *world) leader(ctx context.Context) (leader *host, err error) {
	err = sandbox.Await(ctx, "a worker leads", func() error {
		for _, worker := range w.workers {
			if worker.current.Leads(ctx) {
				leader = &worker.host
				return nil
			}
		}
		return errors.New("none does")
	})
	return leader, err
}

// loseData runs lose, which makes Redis lose data.
func (w *world) loseData(lose func() error) error {
	w.losing.Lock()
	defer w.losing.Unlock()
	w.era++
	return lose()
}

// awaitRecovery waits until every worker is ready, and every client passes a barrier and gets hits again.
func (w *world) awaitRecovery(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for _, worker := range w.workers {
		if err := worker.await(ctx, worker.current.Ready); err != nil {
			return err
		}
	}
	for _, client := range w.clients {
		if err := client.await(ctx, client.recovered); err != nil {
			return err
		}
	}
	return nil
}

func (w *world) noReservations(ctx context.Context) error {
	for shard := range w.layout.Shards() {
		left, err := w.Client.ZRange(ctx, w.layout.Pending(shard), 0, -1).Result()
		if err != nil {
			return err
		}
		if len(left) > 0 {
			return fmt.Errorf("shard %d holds %q", shard, left)
		}
	}
	return nil
}
