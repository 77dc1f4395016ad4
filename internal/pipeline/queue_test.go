package pipeline

import (
	"testing"
	"testing/synctest"

	"github.com/fencepost-cdc/fencepost/internal/store"
)

// commit adds a transaction of one change, and reports whether the reader may apply it itself.
func commit(q *queue) (borrowed bool) {
	b := q.lock()
	b.Changes = append(b.Changes, store.Change{})
	if borrowed = q.borrow(); !borrowed {
		q.unlock(false, true)
	}
	return borrowed
}

// G3: two goroutines that applied at once could do so out of order.
func TestTheReaderAndTheTakerNeverWorkAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := newQueue()
		if commit(q) || len(q.take().Changes) != 1 {
			t.Fatal("the reader kept a batch though nobody was waiting for one")
		}
		if commit(q) || len(q.take().Changes) != 1 {
			t.Fatal("the reader kept a batch while the taker was at work")
		}

		taken := make(chan *batch, 1)
		go func() { taken <- q.take() }()
		if synctest.Wait(); !commit(q) {
			t.Fatal("the reader woke an idle taker")
		}
		q.close()
		if synctest.Wait(); len(taken) > 0 {
			t.Fatal("the taker went on while the reader was at work")
		}
		if q.giveBack(); <-taken != nil {
			t.Fatal("the reader's batch was taken too")
		}
	})
}
