package pipeline

import (
	"context"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// applier is the two stages after the queue. It applies batches in the order in which advance is called.
type applier struct {
	p          *Pipeline
	visibility xact.Visibility
	acks       *acker
	ready      chan *batch
	// handed counts the batches that run has been sent, and has not finished.
	handed atomic.Int32
}

func newApplier(p *Pipeline, acks *acker) *applier {
	return &applier{p: p, acks: acks, ready: make(chan *batch), visibility: xact.Visibility{DB: p.Pool, Stuck: func(xid uint32) {
		p.Log.Warn("a committed transaction is not visible yet; it is probably waiting for a synchronous standby", zap.Uint32("xid", xid))
	}}}
}

// prepare overlaps the wait for visibility, and the encoding, with Redis's work on the batch before.
func (a *applier) prepare(ctx context.Context, q *queue) error {
	for b := q.take(); b != nil; b = q.take() {
		if err := a.advance(ctx, b, false); err != nil {
			return err
		}
	}
	return nil
}

// advance is for one goroutine at a time. A lone batch is applied on the spot, unless an earlier one is still being.
func (a *applier) advance(ctx context.Context, b *batch, lone bool) error {
	if err := a.visibility.Await(ctx, b.XIDs); err != nil {
		return err
	}
	if a.p.encode(b); lone && a.handed.Load() == 0 {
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
