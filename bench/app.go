package main

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
)

// hotKeys is how many rooms the read benchmarks cycle through.
const hotKeys = 1000

var errWrongValue = errors.New("a read returned the wrong room")

type room struct {
	ID   int64
	Name string
}

// app is an application with default settings.
type app struct {
	*deployment
	rdb    *redis.Client
	fences *fence.Coordinator
	rooms  *cache.Cache[int64, room]
	loads  atomic.Int64
}

// newApp ends with d. Its pool has a connection per goroutine, as the baselines need to do their best.
func newApp(ctx context.Context, d *deployment) (*app, error) {
	a := &app{deployment: d, rdb: redis.NewClient(&redis.Options{Addr: d.Redis.Addr(), PoolSize: 66})}
	d.OnClose(func() { _ = a.rdb.Close() })
	var err error
	if a.fences, err = fence.Connect(ctx, d.Pool, a.rdb, fence.Options{}); err != nil {
		return nil, err
	}
	d.OnClose(a.fences.Close)
	a.rooms, err = cache.New(a.fences, cache.Options[int64, room]{Domain: "room", Load: func(ctx context.Context, id int64) (room, int64, error) {
		a.loads.Add(1)
		return a.selectRoom(ctx, id)
	}})
	return a, err
}

func (a *app) selectRoom(ctx context.Context, id int64) (r room, version int64, err error) {
	err = a.Pool.QueryRow(ctx, `SELECT id, name, version FROM rooms WHERE id = $1`, id).Scan(&r.ID, &r.Name, &version)
	return r, version, err
}

func hotKey(n int) int64 { return int64(n%hotKeys + 1) }

// reader reads the hot keys through c, and checks each value.
func reader(ctx context.Context, c *cache.Cache[int64, room]) func(int) error {
	return func(n int) error {
		r, err := c.Get(ctx, hotKey(n))
		if err == nil && r.ID != hotKey(n) {
			return errWrongValue
		}
		return err
	}
}

// warm reads through each op until the loader has fallen silent.
func (a *app) warm(ctx context.Context, ops ...func(int) error) error {
	for range 50 {
		before := a.loads.Load()
		for _, op := range ops {
			for n := range hotKeys {
				if err := op(n); err != nil {
					return err
				}
			}
		}
		if a.loads.Load() == before {
			return nil
		}
		time.Sleep(100 * time.Millisecond)
	}
	return errors.Join(ctx.Err(), errors.New("the cache never warmed up"))
}
