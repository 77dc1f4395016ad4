package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/sandbox"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/repair"
)

// scale compares each job with itself at ten times the size.
func scale(ctx context.Context, r run) error {
	t, small, large := &table{}, r.rows/3, r.rows/3*10
	for _, rows := range []int{small, large} {
		if err := measureAt(ctx, r, t, rows); err != nil {
			return err
		}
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

func measureAt(ctx context.Context, r run, t *table, rows int) error {
	d, err := deploy(ctx, rows)
	if err != nil {
		return err
	}
	defer d.Close()
	timed := func(name string, measure func(context.Context, int) (time.Duration, error), size int) {
		if err == nil {
			var took time.Duration
			took, err = measure(ctx, size)
			t.add(sized(name, rows), micros(took)/1000)
		}
	}
	for round := 0; round < min(r.rounds, 3) && err == nil; round++ {
		err = d.backlog(ctx, 100)
		timed(drainTime, d.drain, rows)
		timed(patrolTime, d.patrol, rows)
		if err != nil {
			break
		}
		var peak, patrol float64
		if patrol, err = d.patrolPeak(ctx); err == nil {
			peak, err = d.stopAndWeigh(ctx)
		}
		t.add(sized(workerPeak, rows), peak)
		t.add(sized(patrolPeak, rows), patrol)
		timed(sweepTime, d.sweep, rows/10)
		if err == nil {
			err = d.start(ctx)
		}
	}
	return err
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
