package pipeline

import (
	"context"

	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// recentEvents is how far back each events stream is searched for rows that reached it just before
// their epoch ended. It is above maxMarks, which bounds how many of those there can be.
const recentEvents = 2 * maxMarks

// FromOutbox brings every shard up to until with the rows that Fencepost's outbox has retained.
// That is all of delivery when polling, and otherwise stands in for WAL that is gone.
func (p *Pipeline) FromOutbox(ctx context.Context, until xact.LSN) error {
	var delivered map[string]bool
	b, found := &batch{}, false
	send := func(to xact.Position) error {
		b.to = to
		p.encode(b)
		err := p.apply(ctx, b)
		b = &batch{}
		return err
	}
	for rows := p.limit(); rows == p.limit(); {
		rows = 0
		var next xact.Position
		err := delivery.Placed(ctx, p.Pool, p.Deployment, p.Lowest(), until, p.limit(), func(row delivery.Row) (err error) {
			rows, found, next = rows+1, true, xact.Position{LSN: row.At.LSN, Index: row.At.Index + 1}
			// Rows carried over from an earlier epoch have no position that the checkpoint could recognize.
			if row.At.LSN < p.Deployment.Start && delivered == nil {
				if delivered, err = p.Store.RecentEvents(ctx, recentEvents); err != nil {
					return err
				}
			}
			if !delivered[row.ID] {
				p.Mapper.Outbox(row, &b.Work)
			}
			if b.Full(p.limit()) {
				return send(next)
			}
			return nil
		})
		if rows < p.limit() {
			next = xact.Position{LSN: until}
		}
		if err == nil {
			err = send(next)
		}
		if err != nil {
			return err
		}
	}
	if !found {
		return nil
	}
	return delivery.MarkPlaced(ctx, p.Pool, p.Deployment, until)
}
