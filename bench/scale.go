package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/sandbox"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// scale compares each job with itself at ten times the size. Every round takes both sizes.
func scale(ctx context.Context, r run) error {
	small, large := r.rows/3, r.rows/3*10
	few, err := deploy(ctx, small)
	if err != nil {
		return err
	}
	defer few.Close()
	many, err := deploy(ctx, large)
	if err != nil {
		return err
	}
	defer many.Close()
	t, err := r.repeat(func(t *table) error {
		if err := few.measureJobs(ctx, t); err != nil {
			return err
		}
		return many.measureJobs(ctx, t)
	})
	if err != nil {
		return err
	}
	t.print("Ten times the size")
	for _, figure := range []struct{ name, target string }{
		{drainTime, "at most 12x"}, {patrolTime, "at most 12x"}, {sweepTime, "at most 12x"}, {workerPeak, "flat"}, {patrolPeak, "flat"},
	} {
		t.ratio(figure.name, sized(figure.name, large), sized(figure.name, small), figure.target)
	}
	return nil
}

const (
	drainTime  = "drain, ms"
	patrolTime = "patrol, ms"
	sweepTime  = "sweep of a reservation per tenth row, ms"
	workerPeak = "worker's peak RSS, MB"
	patrolPeak = "patrol's peak RSS, MB"
)

func sized(name string, rows int) string { return fmt.Sprintf("%d rows: %s", rows, name) }

func (d *deployment) measureJobs(ctx context.Context, t *table) error {
	timed := func(name string, measure func(context.Context, int) (time.Duration, error), size int) func() error {
		return func() error {
			redisBefore := cpuTime(d.Redis.PID())
			took, err := measure(ctx, size)
			t.add(sized(name, d.rows), micros(took)/1000)
			t.add(sized(name, d.rows)+" of Redis's CPU", micros(cpuTime(d.Redis.PID())-redisBefore)/1000)
			return err
		}
	}
	weighed := func(name string, measure func(context.Context) (float64, error)) func() error {
		return func() error {
			peak, err := measure(ctx)
			t.add(sized(name, d.rows), peak)
			return err
		}
	}
	return inTurn(
		func() error { return d.backlog(ctx, 100) }, timed(drainTime, d.drain, d.rows), timed(patrolTime, d.patrol, d.rows),
		weighed(patrolPeak, d.patrolPeak), weighed(workerPeak, d.stopAndWeigh), timed(sweepTime, d.sweep, d.rows/10),
		func() error { return d.start(ctx) })
}

// sweep plants n reservations of a transaction that is long over, and times `repair sweep`.
func (d *deployment) sweep(ctx context.Context, n int) (time.Duration, error) {
	var fingerprint string
	claims := make([]store.Claim, n)
	for i := range claims {
		claims[i] = store.Claim{Ref: d.store.Ref("room", strconv.Itoa(i+1)), Versioned: true}
		if i == 0 {
			fences, _, err := d.store.Prepare(ctx, []keys.Ref{claims[0].Ref}, nil, 0)
			if err != nil {
				return 0, err
			}
			fingerprint = fences[0].Fingerprint
		}
		claims[i].Fingerprint = fingerprint
	}
	if _, err := d.store.Reserve(ctx, store.Writer{Token: "abandoned", XID: 3, Lease: time.Hour}, claims); err != nil {
		return 0, err
	}
	began := time.Now()
	report, err := sandbox.Repair[repair.SweepReport](ctx, d.Sandbox, "sweep")
	if err == nil && report.Expired != n {
		err = fmt.Errorf("the sweep did %+v with %d reservations", report, n)
	}
	return time.Since(began), err
}
