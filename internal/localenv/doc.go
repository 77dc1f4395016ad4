// Package localenv runs private PostgreSQL and Redis servers on loopback for
// the tests, the demo, the benchmarks and the chaos run.
//
// Each server has its own temporary directory and keeps its port across
// restarts. Close stops it and removes the directory. A context passed to a
// start function bounds the start only, not the life of the server.
package localenv

import (
	"context"
	"fmt"
	"time"
)

// patience bounds every wait, generously, because build machines are often overloaded.
const patience = 2 * time.Minute

// await polls until check reports true or fails.
func await(ctx context.Context, what string, check func() (bool, error)) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		done, err := check()
		if err != nil {
			return fmt.Errorf("waiting for %s: %w", what, err)
		}
		if done {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("waiting for %s: %w", what, ctx.Err())
		case <-time.After(10 * time.Millisecond):
		}
	}
}
