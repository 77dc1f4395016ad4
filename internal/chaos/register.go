package main

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"
)

const (
	// A window closes at the first chance after minWindow operations. One that finds none by maxWindow is undecided.
	minWindow, maxWindow = 100, 100_000
	// maxDescribed is how much of a failed window is printed.
	maxDescribed = 400
)

// access is a read or a write that took effect. The value zero is "no row".
type access struct {
	write bool
	value int64
}

// register checks that the history of one fenced key is linearizable, a window at a time. A window ends
// with a read that nothing overlapped, so that read's value is the only state the next can start from.
type register struct {
	key   int
	tally *tally
	epoch time.Time
	// limit is how long porcupine gets for one window.
	limit time.Duration

	mu          sync.Mutex
	initial     int64
	window      []porcupine.Operation
	open, begun int
}

func newRegister(key int, t *tally) *register {
	return &register{key: key, tally: t, epoch: time.Now(), limit: patience}
}

// begin notes that an operation starts. end takes what it did, or nil if it surely had no effect.
func (r *register) begin() (end func(*access)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.open++
	r.begun++
	call, first, turn := time.Since(r.epoch), r.open == 1, r.begun
	return func(a *access) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.open--; a == nil {
			return
		}
		r.window = append(r.window, porcupine.Operation{Input: *a, Call: int64(call), Return: int64(time.Since(r.epoch))})
		switch alone := first && r.begun == turn; {
		case alone && !a.write && len(r.window) >= minWindow:
			r.check()
			r.initial = a.value
		case len(r.window) >= maxWindow:
			r.tally.violate(linearizableCheck, "key %d is undecided: it was never quiet in %d operations", r.key, maxWindow)
			r.window = nil
		}
	}
}

// finish checks the last window. No operation may be open.
func (r *register) finish() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.check()
}

func (r *register) check() {
	initial := r.initial
	model := porcupine.Model{
		Init: func() any { return initial },
		Step: func(state, input, _ any) (bool, any) {
			a := input.(access)
			return a.write || state == a.value, a.value
		},
	}
	switch porcupine.CheckOperationsTimeout(model, r.window, r.limit) {
	case porcupine.Ok:
		r.tally.add(windows, 1)
	case porcupine.Illegal:
		r.tally.violate(linearizableCheck, "key %d, which held %d, has no order for these operations:%s", r.key, initial, r.describe())
	default:
		r.tally.violate(linearizableCheck, "key %d is undecided after %s:%s", r.key, r.limit, r.describe())
	}
	r.window = nil
}

func (r *register) describe() string {
	var text strings.Builder
	clock := func(at int64) string { return r.epoch.Add(time.Duration(at)).UTC().Format("15:04:05.000000") }
	for _, op := range r.window[:min(len(r.window), maxDescribed)] {
		a, verb := op.Input.(access), "read"
		if a.write {
			verb = "wrote"
		}
		fmt.Fprintf(&text, "\n  %s to %s %s %d", clock(op.Call), clock(op.Return), verb, a.value)
	}
	return text.String()
}
