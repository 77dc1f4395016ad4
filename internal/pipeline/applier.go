package pipeline

import (
	"context"
	"sync/atomic"
)

// applier is the stage that waits for Redis. One goroutine gives it batches, and it applies them in that order.
type applier struct {
	p     *Pipeline
	acks  *acker
	ready chan *batch
	// handed counts the batches that run has been sent, and has not finished.
	handed atomic.Int32
}

// give hands b over. With nothing before or behind it there is no work to overlap, and applying it
// on the spot spares a fresh change the wake-up of another goroutine.
func (a *applier) give(ctx context.Context, b *batch, more bool) error {
	if !more && a.handed.Load() == 0 {
		return a.apply(ctx, b)
	}
	a.handed.Add(1)
	select {
	case a.ready <- b:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (a *applier) run(ctx context.Context) error {
	defer a.acks.finish()
	for b := range a.ready {
		if err := a.apply(ctx, b); err != nil {
			return err
		}
		a.handed.Add(-1)
	}
	return nil
}

func (a *applier) apply(ctx context.Context, b *batch) error {
	if err := a.p.apply(ctx, b); err != nil {
		return err
	}
	return a.acks.add(ctx, b)
}
