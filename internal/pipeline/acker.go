package pipeline

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

const (
	ackInterval = 100 * time.Millisecond
	// maxMarks is how many delivered outbox rows may go unrecorded before the stream waits for that.
	maxMarks = 10_000
)

// acker records delivered outbox rows and then acknowledges, off the path of fresh changes.
type acker struct {
	p      *Pipeline
	stream *decoder.Stream
	// Until the history is proved, "duplicates" may be new changes: nothing is marked or acknowledged.
	proved atomic.Bool
	done   chan struct{}

	mu      sync.Mutex
	marks   []delivery.Mark
	applied xact.LSN

	flushing sync.Mutex
	acked    xact.LSN
	failed   error
}

func newAcker(p *Pipeline, stream *decoder.Stream) *acker {
	return &acker{p: p, stream: stream, done: make(chan struct{})}
}

func (a *acker) add(ctx context.Context, b *batch) error {
	a.mu.Lock()
	a.marks, a.applied = append(a.marks, b.Marks...), b.to.LSN
	behind := len(a.marks) >= maxMarks
	a.mu.Unlock()
	if behind {
		return a.flush(ctx)
	}
	return nil
}

func (a *acker) finish() { close(a.done) }

func (a *acker) run(ctx context.Context) error {
	ticker := time.NewTicker(ackInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			if err := a.flush(ctx); err != nil {
				return err
			}
		case <-a.done:
			return a.flush(ctx)
		}
	}
}

func (a *acker) flush(ctx context.Context) error {
	a.flushing.Lock()
	defer a.flushing.Unlock()
	if a.failed != nil || !a.proved.Load() {
		return a.failed
	}
	a.mu.Lock()
	marks, lsn := a.marks, a.applied
	a.marks = nil
	a.mu.Unlock()

	if len(marks) > 0 {
		err := retry(ctx, func(ctx context.Context) error {
			return delivery.MarkDelivered(ctx, a.p.Pool, a.p.Deployment.Epoch, marks)
		})
		if err != nil {
			// These marks are gone, so no later flush may acknowledge past them.
			a.failed = err
			return err
		}
	}
	if replicas := a.p.Config.Redis.WaitReplicas; replicas > 0 && lsn > a.acked {
		held, err := a.p.Store.Replicated(ctx, replicas, time.Second)
		if errors.Is(err, store.ErrUnavailable) || errors.Is(err, store.ErrTimeout) {
			// Fences still move. Only the acknowledgement waits, at the price of retained WAL.
			a.p.Log.Warn("not acknowledging to PostgreSQL", zap.Error(err))
			return nil
		}
		if err != nil {
			return err
		}
		lsn = min(lsn, held)
	}
	a.acked = lsn
	a.stream.Ack(lsn)
	return nil
}
