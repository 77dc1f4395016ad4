package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

var (
	highWater  = regexp.MustCompile(`VmHWM:\s+(\d+) kB`)
	usedMemory = regexp.MustCompile(`used_memory:(\d+)`)
)

// peakRSS is in MB. Only Linux reports it for a running process.
func peakRSS(p *localenv.Process) (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	found := highWater.FindSubmatch(status)
	if found == nil {
		return 0, errors.Join(errors.New("peak memory needs Linux; leave scale and memory out with -only"), err)
	}
	kb, err := strconv.ParseFloat(string(found[1]), 64)
	return kb * 1024 / 1e6, err
}

func (d *deployment) stopAndWeigh(ctx context.Context) (float64, error) {
	peak, err := peakRSS(d.worker.Process)
	return peak, errors.Join(err, d.stop(ctx))
}

func (d *deployment) patrolPeak(ctx context.Context) (peak float64, err error) {
	binary, err := d.Build(ctx, "cmd/repair")
	if err != nil {
		return 0, err
	}
	p, err := localenv.StartProcess(binary, []string{"patrol"}, "FENCEPOST_POSTGRES_URL="+d.PostgresURL(), "FENCEPOST_REDIS_URL="+d.redisURL)
	if err != nil {
		return 0, err
	}
	defer p.Kill()
	for !p.Exited() && wait.For(ctx, 5*time.Millisecond) {
		if now, err := peakRSS(p); err == nil {
			peak = now
		}
	}
	if p.ExitCode() != 0 {
		return 0, fmt.Errorf("repair patrol: %s", p.Output())
	}
	return peak, nil
}

func memory(ctx context.Context, r run) error {
	t, huge, steal := &table{}, r.rows*50/3, watchSteal()
	d, err := deploy(ctx, 0)
	if err != nil {
		return err
	}
	defer d.Close()
	insert := func(first, last int) error {
		return d.exec(ctx, fmt.Sprintf(`INSERT INTO rooms SELECT id, 1, rpad(md5(id::text), 134, 'x') FROM generate_series(%d, %d) id`, first, last))
	}
	weigh := func(name string, entries int) error {
		if err := d.awaitEntries(ctx, int64(entries)); err != nil {
			return err
		}
		peak, err := d.stopAndWeigh(ctx)
		t.add("worker's peak RSS in MB, "+name, peak)
		return errors.Join(err, d.start(ctx))
	}

	// The stream is measured apart, so that it does not count against the fences.
	const fences = 1_000_000
	empty, err := d.redisBytes(ctx)
	if err := errors.Join(err, insert(1, fences), d.awaitEntries(ctx, fences)); err != nil {
		return err
	}
	withStream, errBefore := d.redisBytes(ctx)
	entries := d.Client.XTrimMaxLen(ctx, d.store.Invalidations(0), 0).Val()
	bare, errAfter := d.redisBytes(ctx)
	if err := errors.Join(errBefore, errAfter); err != nil {
		return err
	}
	t.add("Redis bytes per fence, of a million (target: under 110)", (bare-empty)/fences)
	t.add("Redis bytes per stream entry", (withStream-bare)/float64(entries))

	// Redis stalls for longer than the worker waits, with a million changes in front of it.
	if err := errors.Join(d.Redis.Freeze(), d.exec(ctx, fmt.Sprintf("CALL bump(%d, 100)", fences))); err != nil {
		return err
	}
	wait.For(ctx, 10*time.Second)
	if err := errors.Join(d.Redis.Thaw(), weigh("Redis stalled under load", 2*fences)); err != nil {
		return err
	}
	if err := insert(fences+1, fences+huge); err != nil {
		return err
	}
	if err := weigh(fmt.Sprintf("one transaction of %d rows", huge), 2*fences+huge); err != nil {
		return err
	}
	t.withheld = steal()
	t.print("Memory (target for the worker: under 100 MB)")
	return nil
}

func (d *deployment) redisBytes(ctx context.Context) (float64, error) {
	// Redis finishes growing its key table in the background, and holds both until then.
	wait.For(ctx, 5*time.Second)
	info, err := d.Client.Info(ctx, "memory").Result()
	if err != nil {
		return 0, err
	}
	return strconv.ParseFloat(usedMemory.FindStringSubmatch(info)[1], 64)
}

func (d *deployment) awaitEntries(ctx context.Context, want int64) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Minute)
	defer cancel()
	for wait.For(ctx, 200*time.Millisecond) {
		if got, _, err := d.entries(ctx); err != nil || got == want {
			return err
		} else if got > want {
			return fmt.Errorf("the worker published %d entries, not %d", got, want)
		}
	}
	return ctx.Err()
}
