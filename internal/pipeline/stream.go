package pipeline

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"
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
	sink := &applier{p: p, acks: acks, ready: make(chan *batch)}
	stages, stageCtx := errgroup.WithContext(draining)
	defer context.AfterFunc(stageCtx, func() {
		q.close()
		stream.Interrupt()
	})()

	// A broken stream lets what was read drain, so its error waits for the other stages.
	var readErr error
	stages.Go(func() error {
		defer q.close()
		readErr = p.read(stream, q, newProver(c), acks, until)
		if errors.Is(readErr, ErrDiverged) {
			return readErr
		}
		return nil
	})
	stages.Go(func() error {
		defer close(sink.ready)
		return p.prepare(stageCtx, q, sink)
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

func (p *Pipeline) read(stream *decoder.Stream, q *queue, proof *prover, acks *acker, until xact.LSN) error {
	limit := p.limit()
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
		q.unlock(b.Full(limit), boundary)
	}
}

// prepare overlaps the wait for visibility, and the encoding, with Redis's work on the batch before.
func (p *Pipeline) prepare(ctx context.Context, q *queue, sink *applier) error {
	visibility := xact.Visibility{DB: p.Pool, Stuck: func(xid uint32) {
		p.Log.Warn("a committed transaction is not visible yet; it is probably waiting for a synchronous standby", zap.Uint32("xid", xid))
	}}
	for b := q.take(); b != nil; b = q.take() {
		if err := visibility.Await(ctx, b.XIDs); err != nil {
			return err
		}
		p.encode(b)
		if err := sink.give(ctx, b, q.waiting()); err != nil {
			return err
		}
	}
	return nil
}
