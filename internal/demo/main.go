// Command demo runs the real worker against private servers, and narrates what it reads back.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"
)

// limit bounds the steps. Compiling comes before it.
const limit = time.Minute

var steps = []struct {
	title string
	play  func(*stage, context.Context) error
}{
	{"A plain UPDATE, as from psql, reaches the cache", (*stage).plainUpdate},
	{"A writer dies after COMMIT", (*stage).diedAfterCommit},
	{"A writer rolls back and dies", (*stage).diedAfterRollback},
	{"An outbox event commits with its transaction", (*stage).outboxEvent},
	{"Drift is planted, found and repaired", (*stage).drift},
	{"A past change is replayed", (*stage).replay},
	{"A member kicked on one node is refused by the other", (*stage).kick},
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout, limit)
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer, limit time.Duration) error {
	fmt.Fprintln(out, "Building the commands and starting a private PostgreSQL and Redis.")
	s, err := openStage(ctx, out)
	if err != nil {
		return err
	}
	defer s.Close()
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for i, step := range steps {
		fmt.Fprintf(out, "\n%d. %s\n", i+1, step.title)
		if err := step.play(s, ctx); err != nil {
			return fmt.Errorf("step %d failed: %w\nThe worker's log:\n%s", i+1, err, s.worker.Output())
		}
	}
	fmt.Fprintln(out, "\nEvery step passed. To try your own database, see docs/getting-started.md.")
	return nil
}
