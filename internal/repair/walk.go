package repair

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

const (
	pageRows = 2000
	// scanStep keeps each SCAN near a millisecond: readers wait behind it.
	scanStep = 1000
	// maxSuspects and maxPages bound what waits for the worker while the scan runs ahead.
	maxSuspects, maxPages = 50_000, 2048
	saveEvery             = time.Second
)

// cursor is where a pass goes on: first through the rows, then through each shard's fences.
type cursor struct {
	// Scope names all that the cursor and the counts so far depend on.
	Scope    string   `json:"scope"`
	After    []string `json:"after,omitempty"`
	RowsDone bool     `json:"rows_done,omitempty"`
	Shard    int      `json:"shard,omitempty"`
	Scan     uint64   `json:"scan,omitempty"`
	Done     bool     `json:"done,omitempty"`
}

// page is a stretch of a pass, on its way through the three stages of walk.
type page struct {
	refs []keys.Ref
	// rows is parallel to refs, or nil if they came from Redis.
	rows []registry.Row
	next cursor

	tally    DomainReport
	suspects []suspect
	// The suspects' rows were read before barrier and readAt.
	barrier xact.LSN
	readAt  time.Time
}

// walk reads pages, compares them and settles their suspects, all three at once.
func (p *pass) walk(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	read, compared := make(chan *page, 2), make(chan *page, maxPages)
	room := semaphore.NewWeighted(maxSuspects)
	from := p.cursor

	group.Go(func() error {
		defer close(read)
		return p.read(ctx, from, read)
	})
	group.Go(func() error {
		defer close(compared)
		for pg := range read {
			if err := p.compare(ctx, pg); err != nil {
				return err
			}
			pg.refs, pg.rows = nil, nil
			if err := room.Acquire(ctx, int64(len(pg.suspects))); err != nil {
				return err
			}
			if err := send(ctx, compared, pg); err != nil {
				return err
			}
		}
		return nil
	})
	group.Go(func() error {
		c := confirmer{pass: p}
		for pg := range compared {
			if err := c.confirm(ctx, pg); err != nil {
				return err
			}
			room.Release(int64(len(pg.suspects)))
			if err := p.advance(ctx, pg); err != nil {
				return err
			}
		}
		return nil
	})
	return group.Wait()
}

func send(ctx context.Context, to chan<- *page, pg *page) error {
	select {
	case to <- pg:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *pass) read(ctx context.Context, at cursor, out chan<- *page) error {
	size, limiter := pageRows, rate.NewLimiter(rate.Inf, 0)
	if perSecond := p.cfg.Patrol.Rate; perSecond > 0 {
		size = min(size, max(perSecond/10, 1))
		limiter = rate.NewLimiter(rate.Limit(perSecond), size)
	}
	for !at.Done {
		pg, fill := &page{next: at, tally: newReport(p.domain.Name)}, p.readRows
		if at.RowsDone {
			fill = p.readFences
		}
		if err := fill(ctx, pg, size); err != nil {
			return err
		}
		p.remember(pg)
		for owed := len(pg.refs); owed > 0; owed -= size {
			if err := pause(ctx, limiter.ReserveN(time.Now(), min(owed, size)).Delay()); err != nil {
				return err
			}
		}
		at = pg.next
		if err := send(ctx, out, pg); err != nil {
			return err
		}
		if p.byWorker() && time.Now().After(p.until) {
			break
		}
	}
	return nil
}

// remember notes keys that have rows, so that their fences need no lookup later. A small table or
// a sparse domain would not repay the memory, and the worker's slices would not keep it.
func (p *pass) remember(pg *page) {
	if p.seen == nil && len(pg.rows) == pageRows && !p.domain.Sparse && !p.byWorker() {
		p.seen = newKeySet()
	}
	for i := range pg.rows {
		p.seen.add(pg.refs[i].Key)
	}
}

// readFences takes a bounded number of SCAN steps, since a domain may be a small part of Redis.
func (p *pass) readFences(ctx context.Context, pg *page, size int) error {
	at := &pg.next
	for step := 0; step < 50 && len(pg.refs) < size && !at.Done; step++ {
		refs, next, err := p.store.ScanFences(ctx, at.Shard, p.domain.Name, at.Scan, min(max(size, 100), scanStep))
		if err != nil {
			return err
		}
		if pg.refs, at.Scan = append(pg.refs, refs...), next; next == 0 {
			at.Shard++
			at.Done = at.Shard == p.store.Shards()
		}
	}
	return nil
}

// advance moves the cursor past a settled page.
func (p *pass) advance(ctx context.Context, pg *page) error {
	p.cursor = pg.next
	p.report.add(pg.tally)
	for relation, n := range pg.tally.Relations {
		p.metrics.Compared.WithLabelValues(p.domain.Name, string(relation)).Add(float64(n))
	}
	if p.options.Progress != nil {
		p.options.Progress(p.domain.Name, p.report.Scanned, p.table.estimate)
	}
	if p.cursor.Done || time.Since(p.record.savedAt) < saveEvery {
		return nil
	}
	return p.save(ctx)
}
