package xact

import (
	"context"
	"time"
)

const stuckAfter = 5 * time.Second

// Visibility waits for streamed commits to become visible. PostgreSQL streams a commit first, and a
// reader who loaded the old row in between would cache it under the new generation.
type Visibility struct {
	DB Querier
	// Stuck, if set, is told every few seconds of a transaction that is still not visible.
	Stuck func(xid uint32)
	last  Snapshot
}

// Await returns once every xid is visible. On a backlog the last snapshot already shows that.
func (v *Visibility) Await(ctx context.Context, xids []uint32) error {
	var since time.Time
	for attempt := 0; ; attempt++ {
		for len(xids) > 0 && v.last.Visible(xids[0]) {
			xids = xids[1:]
		}
		if len(xids) == 0 {
			return nil
		}
		if since.IsZero() {
			since = time.Now()
		} else if time.Since(since) > stuckAfter && v.Stuck != nil {
			v.Stuck(xids[0])
			since = time.Now()
		}
		// The commit is usually microseconds from visible, and the shortest sleep takes a millisecond.
		time.Sleep(time.Duration(min(attempt/4, 50)) * time.Millisecond)
		limited, cancel := context.WithTimeout(ctx, 2*stuckAfter)
		snapshot, err := CurrentSnapshot(limited, v.DB)
		if cancel(); err != nil {
			return err
		}
		v.last = snapshot
	}
}
