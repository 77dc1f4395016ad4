package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/sandbox"
)

const (
	workerRate  = "worker, changes/s"
	recvRate    = "pg_recvlogical to /dev/null, changes/s"
	limitRate   = "the server's decoding alone, changes/s"
	patrolRate  = "repair patrol, rows/s"
	baselineDDL = `SELECT pg_copy_logical_replication_slot('fencepost', 'baseline')`
)

func drains(ctx context.Context, r run) error {
	if err := drain(ctx, r, 100, "at least 1.0x"); err != nil {
		return err
	}
	return drain(ctx, r, 1, "at least 2x")
}

func drain(ctx context.Context, r run, per int, target string) error {
	d, err := deploy(ctx, r.rows)
	if err != nil {
		return err
	}
	defer d.Close()
	t, err := r.repeat(func(t *table) error {
		if err := d.backlog(ctx, per); err != nil {
			return err
		}
		for _, step := range []struct {
			name    string
			measure func(context.Context, int) (time.Duration, error)
		}{{limitRate, d.peek}, {recvRate, d.recvlogical}, {workerRate, d.drain}, {patrolRate, d.patrol}} {
			redisBefore := cpuTime(d.Redis.PID())
			took, err := step.measure(ctx, r.rows)
			if err == nil && step.name == workerRate {
				err = d.addCPU(ctx, t, redisBefore)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", step.name, err)
			}
			t.add(step.name, float64(r.rows)/took.Seconds())
		}
		return nil
	})
	if err != nil {
		return err
	}
	t.print(fmt.Sprintf("Drain %d updates, %d per transaction", r.rows, per))
	t.ratio("worker / pg_recvlogical", workerRate, recvRate, target)
	t.ratio("worker / the server's decoding", workerRate, limitRate, "")
	t.ratio("patrol / worker", patrolRate, workerRate, "at least 1x")
	return nil
}

func (d *deployment) peek(ctx context.Context, want int) (time.Duration, error) {
	var updates int
	began := time.Now()
	err := d.Pool.QueryRow(ctx, `
		SELECT count(*) FILTER (WHERE get_byte(data, 0) = ascii('U'))
		FROM pg_logical_slot_peek_binary_changes('fencepost', NULL, NULL, 'proto_version', '1', 'publication_names', 'fencepost')`).Scan(&updates)
	if err == nil && updates != want {
		err = fmt.Errorf("the slot holds %d updates, not %d", updates, want)
	}
	return time.Since(began), err
}

// recvlogical drains a copy of the worker's slot, so the very same WAL.
func (d *deployment) recvlogical(ctx context.Context, _ int) (time.Duration, error) {
	tool, err := localenv.Tool("pg_recvlogical")
	if err != nil {
		return 0, err
	}
	var end string
	if err := errors.Join(d.exec(ctx, baselineDDL), d.Pool.QueryRow(ctx, `SELECT pg_current_wal_lsn()::text`).Scan(&end)); err != nil {
		return 0, err
	}
	began := time.Now()
	out, err := exec.CommandContext(ctx, tool, "-d", d.PostgresURL(), "-S", "baseline", "--start", "--no-loop", "--endpos", end,
		"-f", os.DevNull, "-F", "0", "-o", "proto_version=1", "-o", "publication_names=fencepost").CombinedOutput()
	took := time.Since(began)
	if err != nil {
		return 0, fmt.Errorf("%w: %s", err, out)
	}
	if err := d.await(ctx, "the copy is free", `SELECT NOT active FROM pg_replication_slots WHERE slot_name = 'baseline'`); err != nil {
		return 0, err
	}
	return took, d.exec(ctx, `SELECT pg_drop_replication_slot('baseline')`)
}

// patrol times the whole command, both directions.
func (d *deployment) patrol(ctx context.Context, want int) (time.Duration, error) {
	if err := d.exec(ctx, "VACUUM rooms"); err != nil {
		return 0, err
	}
	began := time.Now()
	report, err := sandbox.Repair[repair.PatrolReport](ctx, d.Sandbox, "patrol")
	if err == nil && report.Domains[0].Relations["equal"] != int64(want) {
		err = fmt.Errorf("the patrol found %v, not %d equal", report.Domains[0].Relations, want)
	}
	return time.Since(began), err
}

// cluster drains into three local primaries. With few cores this shows what sharding costs, not what it gains.
func cluster(ctx context.Context, r run) error {
	for _, shards := range []int{1, 3, 12} {
		if err := drainCluster(ctx, r, shards); err != nil {
			return err
		}
	}
	return nil
}

func drainCluster(ctx context.Context, r run, shards int) error {
	servers, err := localenv.StartCluster(ctx, 3, 0)
	if err != nil {
		return err
	}
	defer func() { _ = servers.Close() }()
	options, err := redis.ParseClusterURL(servers.URL())
	if err != nil {
		return err
	}
	rdb := redis.NewClusterClient(options)
	defer func() { _ = rdb.Close() }()
	d, err := deployOn(ctx, r.rows, servers.URL(), rdb, shards, fmt.Sprintf("redis: {mode: cluster, shards: %d}", shards))
	if err != nil {
		return err
	}
	defer d.Close()
	t, err := r.repeat(func(t *table) error {
		if err := d.backlog(ctx, 100); err != nil {
			return err
		}
		took, err := d.drain(ctx, r.rows)
		t.add(workerRate, float64(r.rows)/took.Seconds())
		return err
	})
	if err == nil {
		t.print(fmt.Sprintf("Drain %d updates, 100 per transaction, into a Cluster of three primaries with redis.shards: %d", r.rows, shards))
	}
	return err
}
