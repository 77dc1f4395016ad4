package main

import (
	"context"
	"fmt"
	"runtime"
	"strconv"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/fencepost-cdc/fencepost/cache"
)

const (
	strongRead = "strong read"
	plainGet   = "go-redis GET"
)

func reads(ctx context.Context, r run) error {
	d, err := deploy(ctx, r.rows)
	if err != nil {
		return err
	}
	defer d.Close()
	a, err := newApp(ctx, d)
	if err != nil {
		return err
	}
	if err := a.warm(ctx, reader(ctx, a.rooms)); err != nil {
		return err
	}
	for _, measure := range []func(context.Context, run) error{a.strongReads, a.localReads} {
		loads := a.loads.Load()
		if err := measure(ctx, r); err != nil {
			return err
		}
		if missed := a.loads.Load() - loads; missed > 0 {
			return fmt.Errorf("%d reads were not hits", missed)
		}
	}
	return a.readsDuringDrain(ctx, r)
}

// getter reads a 150-byte value, and does not decode it.
func getter(ctx context.Context, rdb redis.Cmdable) func(int) error {
	names := make([]string, hotKeys)
	for i := range names {
		names[i] = "plain:" + strconv.Itoa(i)
		rdb.Set(ctx, names[i], fmt.Sprintf("%150d", i), 0)
	}
	return func(n int) error { return rdb.Get(ctx, names[n%hotKeys]).Err() }
}

func (a *app) strongReads(ctx context.Context, r run) error {
	piped, err := a.rdb.AutoPipeline()
	if err != nil {
		return err
	}
	strong, get := contender{strongRead, reader(ctx, a.rooms)}, contender{plainGet, getter(ctx, a.rdb)}
	const selected, pipedGet = "primary-key SELECT", "go-redis GET with automatic pipelining"
	t, err := r.race(ctx, 64, perSecond, strong, get, contender{pipedGet, getter(ctx, piped)}, contender{selected, func(n int) error {
		_, _, err := a.selectRoom(ctx, hotKey(n))
		return err
	}})
	if err != nil {
		return err
	}
	t.print("L1 hits from 64 goroutines, reads/s")
	t.ratio("strong / GET", strongRead, plainGet, "at least 3x")
	t.ratio("strong / SELECT", strongRead, selected, "at least 6x")
	t.ratio("strong / automatically pipelined GET", strongRead, pipedGet, "")

	if t, err = r.alternate(strong, get); err != nil {
		return err
	}
	t.print("L1 hits from one goroutine, median µs")
	t.ratio("strong / GET", strongRead, plainGet, "at most 1.2x")
	return nil
}

func (a *app) localReads(ctx context.Context, r run) error {
	bare := otter.Must(&otter.Options[int64, room]{MaximumSize: 10_000, ExpiryCalculator: otter.ExpiryWriting[int64, room](5 * time.Minute)})
	defer bare.StopAllGoroutines()
	for n := range hotKeys {
		bare.Set(hotKey(n), room{ID: hotKey(n)})
	}
	const lookup = "otter lookup, same size and TTL"
	modes := []contender{
		{"Within(5s)", reader(ctx, a.rooms.With(cache.Within(5*time.Second)))},
		{"Eventual", reader(ctx, a.rooms.With(cache.Eventual()))},
	}
	// Within needs a first watermark before it trusts what it did not load itself.
	time.Sleep(4 * time.Second)
	if err := a.warm(ctx, modes[0].op, modes[1].op); err != nil {
		return err
	}
	t, err := r.race(ctx, 1, nanosEach, modes[0], modes[1], contender{lookup, func(n int) error {
		if got, _ := bare.GetIfPresent(hotKey(n)); got.ID != hotKey(n) {
			return errWrongValue
		}
		return nil
	}})
	if err != nil {
		return err
	}
	for _, mode := range modes {
		const calls = 1_000_000
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for n := range calls {
			_ = mode.op(n) // the race above has checked these reads
		}
		runtime.ReadMemStats(&after)
		t.add(mode.name+", allocations per read", float64(after.Mallocs-before.Mallocs)/calls)
	}
	t.print("L1 hits with no network, ns each")
	for _, mode := range modes {
		t.ratio(mode.name+" / otter", mode.name, lookup, "at most 2x")
	}
	return nil
}

// readsDuringDrain shows how long readers wait behind the worker's script calls.
func (a *app) readsDuringDrain(ctx context.Context, r run) error {
	read := reader(ctx, a.rooms)
	t, err := r.repeat(func(t *table) error {
		if err := a.backlog(ctx, 100); err != nil {
			return err
		}
		a.rdb.ConfigSet(ctx, "slowlog-log-slower-than", "500")
		a.rdb.ConfigSet(ctx, "slowlog-max-len", "10000")
		a.rdb.Do(ctx, "slowlog", "reset")
		var group errgroup.Group
		var took time.Duration
		done := make(chan struct{})
		group.Go(func() (err error) {
			defer close(done)
			took, err = a.drain(ctx, a.rows)
			return err
		})
		var delays []float64
		var ends []time.Time
		for n, running := 0, true; running; n++ {
			select {
			case <-done:
				running = false
			case <-time.After(time.Millisecond):
			}
			began := time.Now()
			if err := read(n % 10); err != nil {
				return err
			}
			delays, ends = append(delays, micros(time.Since(began))), append(ends, time.Now())
		}
		if err := group.Wait(); err != nil {
			return err
		}
		_, last, err := a.entries(ctx)
		if err != nil {
			return err
		}
		var during []float64
		for i, end := range ends {
			if end.Before(last) && end.After(last.Add(-took)) {
				during = append(during, delays[i])
			}
		}
		calls := []float64{500}
		for _, slow := range a.rdb.SlowLogGet(ctx, 10000).Val() {
			calls = append(calls, micros(slow.Duration))
		}
		if len(during) == 0 {
			return fmt.Errorf("no read fell within the drain of %s; raise -rows", took)
		}
		t.add("strong read, p50 in µs", quantile(during, 0.5))
		t.add("strong read, p99 in µs", quantile(during, 0.99))
		t.add("script calls of over 500 µs, p50 in µs", quantile(calls, 0.5))
		t.add("script calls of over 500 µs, p99 in µs", quantile(calls, 0.99))
		return nil
	})
	if err == nil {
		t.print("While the worker drains a backlog")
	}
	return err
}
