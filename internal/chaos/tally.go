package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"text/tabwriter"
	"time"
)

// The checks, under which violations are counted.
const (
	linearizableCheck = "fenced keys are linearizable"
	barrierCheck      = "strong reads are fresh after a barrier"
	withinCheck       = "Within reads keep their bound"
	outcomeCheck      = "a write that failed did not commit"
	eventsCheck       = "committed events arrive, once and in order"
	streamsCheck      = "seq has no gaps"
	leftoversCheck    = "no reservation or drift is left"
	aliveCheck        = "no process exits or hangs"
	progressCheck     = "there was enough work and enough hits"
)

var checks = []string{
	linearizableCheck, barrierCheck, withinCheck, outcomeCheck, eventsCheck, streamsCheck, leftoversCheck, aliveCheck, progressCheck,
}

// What is counted.
const (
	fencedReads   = "strong reads of fenced keys"
	rawReads      = "strong reads of raw keys"
	withinReads   = "Within reads"
	failedReads   = "reads that failed"
	fencedWrites  = "fenced writes committed"
	rawWrites     = "raw writes committed"
	undoneWrites  = "writes that rolled back or failed"
	leftWrites    = "writes abandoned by their writer"
	unknownWrites = "unknown commits resolved"
	barriers      = "barriers passed"
	eventsSeen    = "events seen"
	eventsAgain   = "events sent again after Redis lost data"
	entriesSeen   = "invalidations read"
	windows       = "histories checked"
	rowsPatrolled = "rows patrolled"
)

var (
	readKinds  = []string{fencedReads, rawReads, withinReads}
	otherKinds = []string{
		failedReads, fencedWrites, rawWrites, undoneWrites, leftWrites, unknownWrites, barriers,
		eventsSeen, eventsAgain, entriesSeen, windows, rowsPatrolled,
	}
)

func hitsOf(reads string) string { return reads + ", cached" }

// maxShown keeps one broken check from flooding the terminal.
const maxShown = 5

// tally counts what happened, and reports violations as they are found.
type tally struct {
	mu                     sync.Mutex
	out                    io.Writer
	counts, faults, failed map[string]int64
}

func newTally(out io.Writer) *tally {
	return &tally{out: out, counts: map[string]int64{}, faults: map[string]int64{}, failed: map[string]int64{}}
}

func (t *tally) add(what string, n int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counts[what] += n
}

func (t *tally) count(what string) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.counts[what]
}

// line starts with the time of day, to be held against the servers' logs.
func (t *tally) line(text string) {
	fmt.Fprintln(t.out, time.Now().UTC().Format("15:04:05.000"), text)
}

func (t *tally) fault(name string, hold time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.faults[name]++
	t.line(fmt.Sprintf("%s (%s)", name, hold))
}

func (t *tally) violate(check, format string, args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.failed[check]++; t.failed[check] <= maxShown {
		t.line(fmt.Sprintf("VIOLATION of %q: %s", check, fmt.Sprintf(format, args...)))
	}
}

func (t *tally) violations() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return sum(t.failed)
}

func sum(counts map[string]int64) (total int64) {
	for _, n := range counts {
		total += n
	}
	return total
}

// requireProgress fails a run that proves nothing: a cache that never hits is never stale.
func (t *tally) requireProgress(duration time.Duration) {
	least := max(int64(duration.Seconds()), 1)
	for _, what := range []string{fencedReads, rawReads, withinReads, fencedWrites, rawWrites, barriers, eventsSeen, entriesSeen} {
		if n := t.count(what); n < least {
			t.violate(progressCheck, "%s: %d, which is less than one a second", what, n)
		}
	}
	for _, reads := range readKinds {
		if hits, n := t.count(hitsOf(reads)), t.count(reads); hits*10 < n {
			t.violate(progressCheck, "%s: only %d of %d were hits, which is less than a tenth", reads, hits, n)
		}
	}
}

func (t *tally) print() {
	t.mu.Lock()
	defer t.mu.Unlock()
	w := tabwriter.NewWriter(t.out, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprintf(w, "\nFaults\t%d\n", sum(t.faults))
	for _, name := range slices.Sorted(maps.Keys(t.faults)) {
		fmt.Fprintf(w, "  %s\t%d\n", name, t.faults[name])
	}
	fmt.Fprint(w, "Work\t\n")
	for _, reads := range readKinds {
		fmt.Fprintf(w, "  %s\t%d (%d hits)\n", reads, t.counts[reads], t.counts[hitsOf(reads)])
	}
	for _, what := range otherKinds {
		fmt.Fprintf(w, "  %s\t%d\n", what, t.counts[what])
	}
	fmt.Fprintf(w, "Violations\t%d\n", sum(t.failed))
	for _, check := range checks {
		fmt.Fprintf(w, "  %s\t%d\n", check, t.failed[check])
	}
}
