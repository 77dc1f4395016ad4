// Package wait sleeps in a way that a context can cut short.
package wait

import (
	"context"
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
