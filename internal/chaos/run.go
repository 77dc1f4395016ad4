package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/sandbox"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

// patience bounds whatever must happen eventually. It is long, so that only a hang exceeds it on a busy machine.
const patience = 2 * time.Minute

// run does one whole run. It keeps the logs unless it passes or is interrupted.
func run(ctx context.Context, out io.Writer, duration time.Duration, seed uint64) error {
	logs, err := os.MkdirTemp("", "fencepost-chaos-")
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "Seed %d, for %s. Building the commands and starting private servers.\n", seed, duration)
	if err = runLogged(ctx, out, logs, duration, seed); err != nil && ctx.Err() == nil {
		return fmt.Errorf("%w\nThe seed was %d. Logs are in %s", err, seed, logs)
	}
	return errors.Join(err, os.RemoveAll(logs))
}

func runLogged(ctx context.Context, out io.Writer, logs string, duration time.Duration, seed uint64) error {
	log, err := os.Create(filepath.Join(logs, "chaos.log"))
	if err != nil {
		return err
	}
	defer log.Close()
	t := newTally(io.MultiWriter(out, log))
	w, err := startWorld(ctx, logs, t)
	if err != nil {
		return err
	}
	defer w.Close()

	var reading sync.WaitGroup
	defer reading.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	l := newLoad(w, t)
	audit := newAudit(w, t, l.events)
	reading.Go(func() { audit.run(ctx) })

	stopLoad := l.start(ctx, seed)
	if err = inject(ctx, w, t, duration, seed); err != nil {
		cancel()
	}
	if stopLoad(); err == nil {
		err = finalChecks(ctx, w, t, l, audit)
		t.requireProgress(duration)
	}
	t.print()
	if n := t.violations(); n > 0 {
		err = errors.Join(err, fmt.Errorf("violations: %d", n))
	}
	return err
}

// inject works through the schedule. After each round everything must recover by itself.
func inject(ctx context.Context, w *world, t *tally, duration time.Duration, seed uint64) error {
	schedule := newSchedule(seed)
	for end := time.Now().Add(duration); ; {
		round := schedule.next()
		if !wait.For(ctx, round.calm) {
			return ctx.Err()
		}
		if err := round.play(ctx, w, t); err != nil {
			return err
		}
		if err := w.awaitRecovery(ctx); err != nil {
			return err
		}
		if time.Now().After(end) {
			return nil
		}
	}
}

func finalChecks(ctx context.Context, w *world, t *tally, l *load, audit *audit) error {
	if err := w.awaitRecovery(ctx); err != nil {
		return err
	}
	for _, r := range l.registers {
		r.finish()
	}
	eventually := func(check, what string, try func(context.Context) error) {
		limited, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		if err := sandbox.Await(limited, what, func() error { return try(limited) }); err != nil && ctx.Err() == nil {
			t.violate(check, "%v", err)
		}
	}
	eventually(streamsCheck, "the streams are read to their ends", audit.pass)
	eventually(eventsCheck, "every committed event is seen", func(context.Context) error { return l.events.missing() })
	eventually(leftoversCheck, "no reservation is left", w.noReservations)

	report, err := sandbox.Repair[repair.PatrolReport](ctx, w.Sandbox, "patrol", "--dry-run")
	for _, d := range report.Domains {
		if d.Drift > 0 || d.Unconfirmed > 0 {
			t.violate(leftoversCheck, "the patrol found %d keys of %s drifted and %d unconfirmed: %v", d.Drift, d.Domain, d.Unconfirmed, d.Relations)
		}
		t.add(rowsPatrolled, d.Scanned)
	}
	return err
}
