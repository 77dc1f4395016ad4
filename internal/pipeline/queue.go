package pipeline

import (
	"sync"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/store"
)

const (
	// maxWaiting bounds the full batches between the reader and the next stage.
	maxWaiting = 4
	// idleSpacing keeps a cluster that is busy with other tables from costing a script call per commit.
	idleSpacing = 5 * time.Millisecond
)

// queue lets the reader go on filling a batch until the very moment that it is taken.
type queue struct {
	mu      sync.Mutex
	changed *sync.Cond
	full    []*batch
	open    *batch
	// due is set once open holds a whole transaction, or progress that has waited long enough.
	due    bool
	closed bool
	// taking is set while take waits. lent is set while the reader does the taker's work itself.
	taking, lent bool
	idle         *time.Timer
	idleAt       time.Time
	// lastSize is that of the last batch if it was full, as the next one will be on a backlog.
	lastSize int
}

func newQueue() *queue {
	q := &queue{}
	q.changed = sync.NewCond(&q.mu)
	return q
}

// lock returns the open batch, waiting while the queue is full. It returns nil, unlocked, once closed.
func (q *queue) lock() *batch {
	q.mu.Lock()
	for len(q.full) >= maxWaiting && !q.closed {
		q.changed.Wait()
	}
	if q.closed {
		q.mu.Unlock()
		return nil
	}
	if q.open == nil {
		q.open = &batch{}
		q.open.Changes = make([]store.Change, 0, q.lastSize)
	}
	return q.open
}

// unlock ends what lock began. A boundary is the end of a transaction, or progress between two.
func (q *queue) unlock(full, boundary bool) {
	switch {
	case full:
		q.lastSize = len(q.open.Changes)
		q.full, q.open, q.due = append(q.full, q.open), nil, false
		q.changed.Broadcast()
	case !boundary || q.due:
	case q.open.Len() > 0 || q.open.heartbeat || time.Since(q.idleAt) >= idleSpacing:
		q.markDue()
	case q.idle == nil:
		q.idle = time.AfterFunc(idleSpacing, func() {
			q.mu.Lock()
			defer q.mu.Unlock()
			if q.idle = nil; q.open != nil {
				q.markDue()
			}
		})
	}
	q.mu.Unlock()
}

// borrow is unlock after a commit, for a reader that has nothing more to read. If the taker is idle too, the
// reader gets the open batch, and calls giveBack when it is done. Otherwise the queue stays locked.
func (q *queue) borrow() bool {
	if !q.taking || q.due || len(q.full) > 0 || q.open.Len() == 0 {
		return false
	}
	q.open, q.lent, q.idleAt, q.lastSize = nil, true, time.Now(), 0
	q.mu.Unlock()
	return true
}

func (q *queue) giveBack() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.lent = false; q.closed {
		q.changed.Broadcast()
	}
}

func (q *queue) markDue() {
	q.due, q.idleAt = true, time.Now()
	q.changed.Broadcast()
}

// take returns the oldest batch, or nil once the queue is closed and empty.
func (q *queue) take() *batch {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.taking = true; q.lent || (len(q.full) == 0 && !q.due && !q.closed); {
		q.changed.Wait()
	}
	q.taking = false
	if len(q.full) > 0 {
		b := q.full[0]
		q.full[0], q.full = nil, q.full[1:]
		q.changed.Broadcast()
		return b
	}
	b := q.open
	q.open, q.due, q.lastSize = nil, false, 0
	return b
}

func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.changed.Broadcast()
}
