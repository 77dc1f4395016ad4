package pipeline

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// HeartbeatPrefix marks the logical messages with which a leader tests the whole path. Their content is its Owner.
const HeartbeatPrefix = "fencepost.heartbeat"

// drainTimeout bounds the work that is finished after the signal to stop.
const drainTimeout = 10 * time.Second

// Stream applies a stream until ctx ends, then finishes what it has read, acknowledges it and closes
// the stream. With until above zero it stops by itself before the first commit at or after that.
func (p *Pipeline) Stream(ctx context.Context, stream *decoder.Stream, c Continuity, until xact.LSN) error {
	defer stream.Close()
	draining, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	defer context.AfterFunc(ctx, func() {
		stream.Interrupt()
		time.AfterFunc(drainTimeout, abort)
	})()

	q, acks := newQueue(), newAcker(p, stream)
	sink := newApplier(p, acks)
	stages, stageCtx := errgroup.WithContext(draining)
	defer context.AfterFunc(stageCtx, func() {
		q.close()
		stream.Interrupt()
	})()

	// A broken stream lets what was read drain, so its error waits for the other stages.
	var readErr error
	stages.Go(func() error {
		defer q.close()
		readErr = p.read(stageCtx, stream, q, newProver(c), sink, until)
		if errors.Is(readErr, ErrDiverged) {
			return readErr
		}
		return nil
	})
	stages.Go(func() error {
		defer close(sink.ready)
		return sink.prepare(stageCtx, q)
	})
	stages.Go(func() error { return sink.run(stageCtx) })
	stages.Go(func() error { return acks.run(stageCtx) })
	if err := stages.Wait(); err != nil {
		return err
	}
	if errors.Is(readErr, decoder.ErrInterrupted) {
		return nil
	}
	return readErr
}

func (p *Pipeline) read(ctx context.Context, stream *decoder.Stream, q *queue, proof *prover, sink *applier, until xact.LSN) error {
	limit, acks := p.limit(), sink.acks
	for {
		msg, err := stream.Next()
		if err != nil {
			return err
		}
		if err := proof.see(msg); err != nil {
			return err
		}
		if proof.proved && !acks.proved.Load() {
			acks.proved.Store(true)
		}
		b := q.lock()
		if b == nil {
			return decoder.ErrInterrupted
		}
		if until != 0 && msg.At.LSN >= until {
			b.to = xact.Position{LSN: until}
			q.unlock(true, true)
			return nil
		}
		boundary := msg.Kind == decoder.Commit || msg.Kind == decoder.Progress
		b.to, b.last = msg.At, proof.last
		if !boundary {
			b.to.Index++
			p.Mapper.Map(msg, &b.Work)
			b.heartbeat = b.heartbeat || (msg.Kind == decoder.Logical && msg.Prefix == HeartbeatPrefix && string(msg.Content) == p.Owner)
		}
		if msg.Kind != decoder.Commit || !stream.Drained() || !q.borrow() {
			q.unlock(b.Full(limit), boundary)
			continue
		}
		// With nothing before or behind it there is no work to overlap, and waking other goroutines would only delay it.
		err = sink.advance(ctx, b, true)
		if q.giveBack(); err != nil {
			return err
		}
	}
}
