package main

import (
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// verdict runs a scenario, and expects violations of exactly one check, or of none.
func verdict(t *testing.T, name, check string, scenario func(*tally)) {
	t.Run(name, func(t *testing.T) {
		var out strings.Builder
		counts := newTally(&out)
		scenario(counts)
		if counts.violations() != counts.failed[check] || (check != sound && counts.violations() == 0) {
			t.Errorf("want violations of %q alone, got %v\n%s", check, counts.failed, out.String())
		}
	})
}

const sound = ""

// do is an operation that nothing overlaps, even on a coarse clock.
func do(r *register, a access) {
	time.Sleep(time.Microsecond)
	r.begin()(&a)
	time.Sleep(time.Microsecond)
}

func wrote(value int64) access { return access{write: true, value: value} }
func read(value int64) access  { return access{value: value} }

func TestRegister(t *testing.T) {
	history := func(name, check string, play func(*register)) {
		verdict(t, name, check, func(counts *tally) {
			r := newRegister(0, counts)
			play(r)
			r.finish()
		})
	}
	inTurn := func(accesses ...access) func(*register) {
		return func(r *register) {
			for _, a := range accesses {
				do(r, a)
			}
		}
	}
	during := func(write access, accesses ...access) func(*register) {
		return func(r *register) {
			end := r.begin()
			inTurn(accesses...)(r)
			end(&write)
		}
	}
	history("insert, delete, insert", sound, inTurn(read(0), wrote(1), read(1), wrote(0), read(0), wrote(2), read(2)))
	history("a stale read", linearizableCheck, inTurn(wrote(1), wrote(2), read(1)))
	history("a deleted row comes back", linearizableCheck, inTurn(wrote(1), wrote(0), read(1)))
	history("old, then new, during a write", sound, during(wrote(1), read(0), read(1)))
	history("new, then old, during a write", linearizableCheck, during(wrote(1), read(1), read(0)))
	history("a write that rolled back is read", linearizableCheck, func(r *register) {
		r.begin()(nil)
		do(r, read(1))
	})

	fill := func(r *register, value int64) {
		for range minWindow - 1 {
			do(r, read(value))
		}
	}
	for check, value := range map[string]int64{sound: 7, linearizableCheck: 0} {
		history("the next window starts from the last value", check, func(r *register) {
			do(r, wrote(7))
			fill(r, 7)
			if len(r.window) != 0 {
				t.Errorf("the window still holds %d operations", len(r.window))
			}
			do(r, read(value))
		})
	}
	history("no window ends during a write", sound, func(r *register) {
		end := r.begin()
		fill(r, 7)
		fill(r, 7)
		end(new(wrote(7)))
	})
	history("a history too hard to decide", linearizableCheck, func(r *register) {
		r.limit = time.Millisecond
		var ends []func(*access)
		for range 60 {
			ends = append(ends, r.begin())
		}
		for i, end := range ends {
			end(new(wrote(int64(i))))
		}
		do(r, read(-1))
	})
}

func TestCounters(t *testing.T) {
	start := time.Now()
	strong, within := Read{Key: 3}, Read{Key: 3, Within: true}
	barrier := func(c *counters) { c.beginBarrier()() }
	for name, c := range map[string]struct {
		check string
		then  func(*counters)
		read  Read
		after time.Duration
		value int64
	}{
		"stale after a barrier":      {barrierCheck, barrier, strong, 0, 9},
		"fresh after a barrier":      {sound, barrier, strong, 0, 10},
		"stale with no barrier":      {sound, func(*counters) {}, strong, time.Hour, 9},
		"stale after a failed one":   {sound, func(c *counters) { c.beginBarrier() }, strong, 0, 9},
		"stale within the bound":     {sound, barrier, within, withinBound, 9},
		"stale beyond the bound":     {withinCheck, func(*counters) {}, within, withinBound + 1, 9},
		"missing beyond the bound":   {withinCheck, func(*counters) {}, within, withinBound + 1, 0},
		"another key is not held to": {sound, barrier, Read{Key: 4}, 0, 0},
		"a write during the barrier": {sound, func(c *counters) {
			passed := c.beginBarrier()
			c.committed(3, 11, start)
			passed()
		}, strong, 0, 10},
	} {
		verdict(t, name, c.check, func(counts *tally) {
			var known counters
			known.committed(3, 10, start)
			c.then(&known)
			known.beginRead(c.read, start.Add(c.after), counts)("client", c.value)
		})
	}
}

func TestEvents(t *testing.T) {
	for name, c := range map[string]struct {
		check   string
		outcome Outcome
		seen    []sighting
	}{
		"once":                          {sound, committed, []sighting{{1, "1-0", 0, "a"}, {2, "2-0", 0, "a"}}},
		"one entry handed out twice":    {sound, committed, []sighting{{1, "1-0", 0, ""}, {1, "1-0", 0, ""}}},
		"again after a loss":            {sound, committed, []sighting{{1, "1-0", 0, ""}, {1, "2-0", 1, ""}}},
		"a duplicate":                   {eventsCheck, committed, []sighting{{1, "1-0", 0, ""}, {1, "2-0", 0, ""}}},
		"twice again after one loss":    {eventsCheck, committed, []sighting{{1, "1-0", 0, ""}, {1, "2-0", 1, ""}, {1, "3-0", 1, ""}}},
		"out of order":                  {eventsCheck, committed, []sighting{{2, "1-0", 0, "a"}, {1, "2-0", 0, "a"}}},
		"from a rollback":               {eventsCheck, undone, []sighting{{1, "1-0", 0, ""}}},
		"from a write that is not ours": {eventsCheck, committed, []sighting{{3, "1-0", 0, ""}}},
	} {
		// An event can be seen before or after its write's outcome is known.
		for _, settleFirst := range []bool{true, false} {
			verdict(t, name, c.check, func(counts *tally) {
				e := newEvents(counts)
				e.expect(1, time.Now())
				e.expect(2, time.Now())
				if settleFirst {
					e.settle(1, c.outcome)
				}
				for _, s := range c.seen {
					e.see(s)
				}
				if !settleFirst {
					e.settle(1, c.outcome)
				}
			})
		}
	}
}

func TestALostEventIsNeverForgotten(t *testing.T) {
	e, start := newEvents(newTally(&strings.Builder{})), time.Now()
	for write, outcome := range map[int64]Outcome{1: committed, 2: committed, 3: undone} {
		e.expect(write, start)
		e.settle(write, outcome)
	}
	e.see(sighting{write: 1, entry: "1-0"})
	e.expect(4, start.Add(2*forgetAfter))
	if err := e.missing(); err == nil || !strings.Contains(err.Error(), "[2]") || len(e.fates) != 2 {
		t.Fatalf("missing() = %v, with %d writes remembered", err, len(e.fates))
	}
	if e.see(sighting{write: 2, entry: "2-0"}); e.missing() != nil {
		t.Fatal(e.missing())
	}
}

func TestSequence(t *testing.T) {
	var s sequence
	for _, step := range []struct {
		era int
		seq string
		ok  bool
	}{
		{0, "41", true}, {0, "42", true}, {0, "44", false}, {0, "45", true}, {0, "45", false}, {0, "1", false},
		{1, "30", true}, {1, "31", true}, {1, "", false},
	} {
		s.resume(step.era)
		if err := s.advance(redis.XMessage{ID: "1-" + step.seq, Values: map[string]any{"seq": step.seq}}); (err == nil) != step.ok {
			t.Errorf("%+v: %v", step, err)
		}
	}
}

func TestProgress(t *testing.T) {
	busy := func(but map[string]int64) func(*tally) {
		return func(counts *tally) {
			for _, what := range append(otherKinds, readKinds...) {
				counts.add(what, 100)
				counts.add(hitsOf(what), 50)
			}
			maps.Copy(counts.counts, but)
			counts.requireProgress(time.Minute)
		}
	}
	verdict(t, "a busy run", sound, busy(nil))
	verdict(t, "hardly a write", progressCheck, busy(map[string]int64{fencedWrites: 3}))
	verdict(t, "hardly a hit", progressCheck, busy(map[string]int64{hitsOf(withinReads): 3}))
}

func TestScheduleIsSeededAndFair(t *testing.T) {
	deal := func(seed uint64) (dealt []string) {
		for s := newSchedule(seed); len(dealt) < len(faults()); {
			for _, b := range s.next().blows {
				dealt = append(dealt, b.name+"\t"+b.hold.String())
			}
		}
		return dealt
	}
	first := strings.Join(deal(1), "\n")
	if first != strings.Join(deal(1), "\n") || first == strings.Join(deal(2), "\n") {
		t.Error("the schedule must depend on the seed, and on nothing else")
	}
	for _, f := range faults() {
		if n := strings.Count(first, f.name+"\t"); n != 1 {
			t.Errorf("%q is in the first deck %d times", f.name, n)
		}
	}
}
