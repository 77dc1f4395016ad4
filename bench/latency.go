package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

func latency(ctx context.Context, r run) error {
	// A hundredth of the time withheld would be the 99th percentile.
	r.calm, r.spare = 0.005, 3*r.spare
	// Each side has just started, so it is timed only after a warm-up.
	warmUp, commits := int(2*r.spell/time.Millisecond), int(5*r.spell/time.Millisecond)
	d, err := deploy(ctx, commits)
	if err != nil {
		return err
	}
	defer d.Close()
	self, err := os.Executable()
	if err != nil {
		return err
	}
	record := func(t *table, name, stream, command string) error {
		d.Client.ConfigResetStat(ctx)
		delays, err := d.commitToRead(ctx, stream, commits)
		if err == nil {
			t.add(name+", p50 in µs", quantile(delays[warmUp:], 0.5))
			t.add(name+", p99 in µs", quantile(delays[warmUp:], 0.99))
			err = d.addCommandTime(ctx, t, name, command)
		}
		return err
	}
	withRelay := func(t *table) error {
		process, err := localenv.StartProcess(self, []string{relayCommand, d.PostgresURL(), d.Redis.Addr()})
		if err != nil {
			return err
		}
		defer process.Kill()
		if err := d.await(ctx, "the relay streams", `SELECT count(*) = 1 FROM pg_stat_replication WHERE state = 'streaming'`); err != nil {
			return err
		}
		return record(t, "bare relay", relayStream, "xadd")
	}
	t, err := r.repeat(func(t *table) error {
		return inTurn(
			func() error { return record(t, "worker", d.store.Invalidations(0), "evalsha") }, func() error { return d.stop(ctx) },
			func() error { return withRelay(t) }, func() error { return d.addSnapshotTime(ctx, t) }, func() error { return d.start(ctx) })
	})
	if err != nil {
		return err
	}
	t.print("From sending COMMIT to a blocked XREAD, at 1,000 transactions/s")
	t.ratio("worker / relay, p50", "worker, p50 in µs", "bare relay, p50 in µs", "at most 2x")
	t.ratio("worker / relay, p99", "worker, p99 in µs", "bare relay, p99 in µs", "at most 2x")
	return nil
}

// addCommandTime records how long Redis took over a command, on average, since its counters were reset.
func (d *deployment) addCommandTime(ctx context.Context, t *table, name, command string) error {
	stats, err := d.Client.Info(ctx, "commandstats").Result()
	found := regexp.MustCompile(`cmdstat_` + command + `:.*usec_per_call=([\d.]+)`).FindStringSubmatch(stats)
	if found == nil {
		return errors.Join(err, fmt.Errorf("no %s was counted", command))
	}
	each, err := strconv.ParseFloat(found[1], 64)
	t.add(name+", µs in Redis per "+command, each)
	return err
}

// addSnapshotTime records the round trip that the worker makes and the relay does not, at the same pace.
func (d *deployment) addSnapshotTime(ctx context.Context, t *table) error {
	trips := make([]float64, 500)
	for i := range trips {
		time.Sleep(time.Millisecond)
		began := time.Now()
		if _, err := xact.CurrentSnapshot(ctx, d.Pool); err != nil {
			return err
		}
		trips[i] = micros(time.Since(began))
	}
	t.add("the query for visibility alone, p50 in µs", quantile(trips, 0.5))
	return nil
}

// commitToRead updates rooms 1 to n, one each millisecond, and returns each one's delay in microseconds.
func (d *deployment) commitToRead(ctx context.Context, stream string, n int) ([]float64, error) {
	last := "0"
	if newest := d.Client.XRevRangeN(ctx, stream, "+", "-", 1).Val(); len(newest) > 0 {
		last = newest[0].ID
	}
	sent, arrived := make([]time.Time, n+1), make([]time.Time, n+1)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		for id := 0; id < n; {
			streams, err := d.Client.XRead(ctx, &redis.XReadArgs{Streams: []string{stream, last}, Block: 10 * time.Second}).Result()
			if err != nil {
				return fmt.Errorf("waiting for room %d: %w", id+1, err)
			}
			now := time.Now()
			for _, message := range streams[0].Messages {
				if id++; message.Values["key"] != strconv.Itoa(id) {
					return errors.New("an entry is missing or out of order")
				}
				arrived[id], last = now, message.ID
			}
		}
		return nil
	})
	group.Go(func() error {
		began := time.Now()
		for id := 1; id <= n; id++ {
			time.Sleep(time.Until(began.Add(time.Duration(id) * time.Millisecond)))
			err := pgx.BeginFunc(ctx, d.Pool, func(tx pgx.Tx) error {
				_, err := tx.Exec(ctx, `UPDATE rooms SET version = version + 1 WHERE id = $1`, id)
				sent[id] = time.Now()
				return err
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	err := group.Wait()
	delays := make([]float64, n)
	for i := range delays {
		delays[i] = micros(arrived[i+1].Sub(sent[i+1]))
	}
	return delays, err
}
