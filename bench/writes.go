package main

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/fence"
)

// tripCounter counts a client's round trips.
type tripCounter struct{ atomic.Int64 }

func (c *tripCounter) DialHook(next redis.DialHook) redis.DialHook { return next }

func (c *tripCounter) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		c.Add(1)
		return next(ctx, cmd)
	}
}

func (c *tripCounter) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		c.Add(1)
		return next(ctx, cmds)
	}
}

func writes(ctx context.Context, r run) error {
	const rows, fenced, unfenced = 100_000, "fenced write, filling both levels", "the same transaction, unfenced"
	d, err := deploy(ctx, rows)
	if err != nil {
		return err
	}
	defer d.Close()
	a, err := newApp(ctx, d)
	if err != nil {
		return err
	}
	var trips tripCounter
	var next, fencedWrites atomic.Int64
	a.rdb.AddHook(&trips)
	t, err := r.race(ctx, 8, perSecond, contender{fenced, func(int) error {
		id := next.Add(1)%rows + 1
		fencedWrites.Add(1)
		_, err := a.rooms.Write(ctx, id, func(ctx context.Context, tx pgx.Tx, version int64) (r room, err error) {
			err = tx.QueryRow(ctx, `UPDATE rooms SET version = $2 WHERE id = $1 RETURNING id, name`, id, version).Scan(&r.ID, &r.Name)
			return r, err
		})
		return err
	}}, contender{unfenced, func(int) error {
		return pgx.BeginFunc(ctx, a.Pool, func(tx pgx.Tx) error {
			var r room
			return tx.QueryRow(ctx, `UPDATE rooms SET version = version + 1 WHERE id = $1 RETURNING id, name`, next.Add(1)%rows+1).Scan(&r.ID, &r.Name)
		})
	}})
	if err != nil {
		return err
	}
	var bumps int64
	if err := a.Pool.QueryRow(ctx, `SELECT sum(version - 1) FROM rooms`).Scan(&bumps); err != nil || bumps != next.Load() {
		return fmt.Errorf("the rows show %d of %d writes (%w)", bumps, next.Load(), err)
	}
	t.add("Redis round trips per fenced write", float64(trips.Load())/float64(fencedWrites.Load()))
	t.print("Writes from 8 goroutines with the worker running, per second")
	t.ratio("fenced / unfenced", fenced, unfenced, "")
	return a.locks(ctx, r)
}

func (a *app) locks(ctx context.Context, r run) error {
	const leased, plain = "lease lock", "SET NX and DEL"
	locker := fence.NewLocker(a.rdb, fence.LockerOptions{})
	t, err := r.alternate(contender{leased, func(n int) error {
		lock, err := locker.Acquire(ctx, strconv.Itoa(n), time.Minute)
		if err != nil {
			return err
		}
		return locker.Release(ctx, lock.ID)
	}}, contender{plain, func(n int) error {
		name := "lock:" + strconv.Itoa(n)
		if err := a.rdb.SetArgs(ctx, name, "x", redis.SetArgs{Mode: "NX", TTL: time.Minute}).Err(); err != nil {
			return err
		}
		return a.rdb.Del(ctx, name).Err()
	}})
	if err != nil {
		return err
	}
	t.print("Acquire and release from one goroutine, median µs")
	t.ratio("lease lock / SET NX and DEL", leased, plain, "")
	return nil
}
