package main

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"
)

// forgetAfter bounds memory. It is well past anything that config.yaml lets the worker send again.
const forgetAfter = 30 * time.Minute

// sighting is a write's event, as the consumer got it.
type sighting struct {
	write int64
	// entry is the stream's id for it. A consumer group may hand out one entry twice.
	entry string
	// era counts the times that Redis had lost data.
	era int
	// series, if set, names events whose writes committed in the order of their ids.
	series string
}

type fate struct {
	began   time.Time
	outcome Outcome
	// last.entry is empty until the event is seen.
	last sighting
}

// events checks that the events seen are those of the writes that committed (G3).
type events struct {
	tally *tally

	mu     sync.Mutex
	fates  map[int64]*fate
	newest map[string]sighting
	pruned time.Time
}

func newEvents(t *tally) *events {
	return &events{tally: t, fates: map[int64]*fate{}, newest: map[string]sighting{}}
}

// expect notes that a write begins.
func (e *events) expect(write int64, now time.Time) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.fates[write] = &fate{began: now}
	if now.Sub(e.pruned) > time.Minute {
		e.pruned = now
		maps.DeleteFunc(e.fates, func(_ int64, f *fate) bool {
			return now.Sub(f.began) > forgetAfter && f.outcome != unknown && !f.owed()
		})
	}
}

func (f *fate) owed() bool { return f.outcome == committed && f.last.entry == "" }

// settle notes how a write ended. Its event may have been seen already.
func (e *events) settle(write int64, outcome Outcome) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.fates[write].outcome = outcome
	e.requireCommit(e.fates[write])
}

func (e *events) requireCommit(f *fate) {
	if f.outcome == undone && f.last.entry != "" {
		e.tally.violate(eventsCheck, "write %d rolled back, yet its event is entry %s", f.last.write, f.last.entry)
	}
}

func (e *events) see(s sighting) {
	e.mu.Lock()
	defer e.mu.Unlock()
	f := e.fates[s.write]
	switch {
	case f == nil:
		e.tally.violate(eventsCheck, "entry %s is the event of write %d, which was not made in the last %s", s.entry, s.write, forgetAfter)
		return
	case f.last.entry == s.entry:
	case f.last.entry == "":
		e.tally.add(eventsSeen, 1)
		e.requireOrder(s)
	case f.last.era == s.era:
		e.tally.violate(eventsCheck, "the event of write %d is both entry %s and %s, and Redis lost nothing between them", s.write, f.last.entry, s.entry)
	default:
		e.tally.add(eventsAgain, 1)
	}
	f.last = s
	e.requireCommit(f)
}

func (e *events) requireOrder(s sighting) {
	if before := e.newest[s.series]; s.series != "" && before.write > s.write {
		e.tally.violate(eventsCheck, "of %s, write %d (entry %s) arrived before write %d (entry %s)", s.series, before.write, before.entry, s.write, s.entry)
	}
	e.newest[s.series] = s
}

// missing names the committed writes whose events have not been seen.
func (e *events) missing() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	var owed []int64
	for write, f := range e.fates {
		if f.owed() {
			owed = append(owed, write)
		}
	}
	if len(owed) == 0 {
		return nil
	}
	slices.Sort(owed)
	return fmt.Errorf("%d are missing, from the writes %v on; the first began at %s",
		len(owed), owed[:min(len(owed), 20)], e.fates[owed[0]].began.UTC().Format("15:04:05.000"))
}
