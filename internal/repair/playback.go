package repair

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/mapping"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// playback is one replay under way.
type playback struct {
	*Repairer
	req    ReplayRequest
	kept   ReplayRange
	span   span
	mapper *mapping.Mapper

	snapshot xact.Snapshot
	// done is the LSN before which every commit has been replayed.
	done   xact.LSN
	report ReplayReport
}

func (p *playback) play(ctx context.Context, stream *decoder.Stream) error {
	for reached, end := p.span.from, false; !end; {
		var work mapping.Work
		for begun := time.Now(); !end && !work.Full(store.MaxBatch); {
			msg, err := stream.Next()
			if err != nil {
				return cmp.Or(ctx.Err(), err)
			}
			// For a change this is its commit's LSN, and otherwise the first that can still come.
			reached, end = msg.At.LSN, msg.At.LSN > p.span.to
			if msg.Kind == decoder.Commit || msg.Kind == decoder.Progress {
				if time.Since(begun) > 100*time.Millisecond {
					break
				}
			} else if !end && !msg.CommitTime.Before(p.span.notBefore) {
				p.mapper.Map(msg, &work)
			}
		}
		if err := cmp.Or(ctx.Err(), p.apply(ctx, &work)); err != nil {
			return err
		}
		p.done = reached
		stream.Ack(reached)
		if p.req.Progress != nil {
			p.req.Progress(int64(min(reached, p.span.to)-p.span.from), int64(p.span.to-p.span.from))
		}
	}
	return nil
}

func (p *playback) apply(ctx context.Context, work *mapping.Work) error {
	if len(p.req.Domains) > 0 {
		work.Rules = rules.Actions{}
		work.Changes = slices.DeleteFunc(work.Changes, func(c store.Change) bool { return !slices.Contains(p.req.Domains, c.Domain) })
	}
	if !p.req.Events {
		p.report.EventsSkipped += int64(len(work.Events))
		work.Events = nil
	}
	if !p.req.DryRun {
		if err := p.send(ctx, work); err != nil {
			return err
		}
	}
	for _, change := range work.Changes {
		p.report.Domains[change.Domain]++
	}
	p.report.Changes += int64(len(work.Changes))
	p.report.Events += int64(len(work.Events))
	p.report.Undeliverable += int64(len(work.Parked))
	p.report.RuleActions += int64(work.Rules.Len())
	return nil
}

func (p *playback) send(ctx context.Context, work *mapping.Work) error {
	if err := p.awaitVisible(ctx, work.XIDs); err != nil {
		return err
	}
	if work.Rules.Len() > 0 {
		if err := p.rules.Run(ctx, &work.Rules); err != nil {
			return err
		}
	}
	if len(work.Changes)+len(work.Events) == 0 {
		return nil
	}
	return p.store.Apply(ctx, p.store.Encode(&store.Batch{Changes: work.Changes, Events: work.Events, MaxLen: p.cfg.Streams.MaxLen, Replay: true}))
}

// awaitVisible keeps G3 for the newest commits, which are streamed before snapshots see them.
func (p *playback) awaitVisible(ctx context.Context, xids []uint32) (err error) {
	deadline, wait := time.Now().Add(queryPatience), time.Duration(0)
	for _, xid := range xids {
		for ; !p.snapshot.Visible(xid); wait = confirmPoll {
			if time.Now().After(deadline) {
				return fmt.Errorf("transaction %d has committed but is still not visible; it may be waiting for a synchronous standby", xid)
			}
			if err := pause(ctx, wait); err != nil {
				return err
			}
			if p.snapshot, err = xact.CurrentSnapshot(ctx, p.pool); err != nil {
				return err
			}
		}
	}
	return nil
}
