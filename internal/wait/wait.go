// Package wait sleeps in a way that a context can cut short.
package wait

import (
	"context"
	"math/rand/v2"
	"time"
)

// For returns after d, or when ctx ends. It reports whether ctx is still alive.
func For(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

// Jitter shortens a task's interval by up to a quarter. Tasks that start together would otherwise
// stay in step, and their bursts would delay the changes that arrive meanwhile.
func Jitter(interval time.Duration) time.Duration {
	return interval - rand.N(interval/4+1) //nolint:gosec // jitter
}
