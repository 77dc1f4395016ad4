package decoder

import (
	"testing"
	"time"
)

// link feeds a pacer by made-up clocks, of which the server's is an hour ahead.
type link struct {
	pacer
	now time.Time
}

// send has the server send a transaction after a gap, and returns the pause once it has arrived.
func (l *link) send(gap, lag, transit time.Duration) time.Duration {
	l.now = l.now.Add(gap)
	l.saw(l.now, l.now.Add(-lag))
	return l.pause(l.now.Add(transit - time.Hour))
}

func TestPacer(t *testing.T) {
	const ms = time.Millisecond
	l := &link{now: time.Unix(1_800_000_000, 0)}
	for _, step := range []struct {
		what                    string
		gap, lag, transit, want time.Duration
	}{
		{"a fresh commit", time.Second, ms, ms, 0},
		{"a short backlog", time.Second, 200 * ms, ms, 20 * ms},
		{"more is queued behind it", 0, time.Minute, 20 * ms, 0},
		{"caught up with a long backlog", 0, time.Minute, 2 * ms, maxPause},
		{"the pause stopped the server", 40 * ms, time.Minute, ms, 32250 * time.Microsecond},
		{"this one did not", 0, time.Minute, ms, 41312500 * time.Nanosecond},
		{"nor this", 0, time.Minute, ms, maxPause},
		{"the backlog is over", 0, ms, ms, 0},
		{"the clocks have drifted apart since", time.Hour, time.Minute, time.Second, maxPause},
	} {
		if got := l.send(step.gap, step.lag, step.transit); got != step.want {
			t.Fatalf("%s: a pause of %s, want %s", step.what, got, step.want)
		}
	}
}

func TestPausesShrinkToWhatTheServersBufferCovers(t *testing.T) {
	const buffered = 5 * time.Millisecond
	l := &link{now: time.Unix(1_800_000_000, 0)}
	var pause time.Duration
	for round := range 100 {
		if pause = l.send(max(pause-buffered, 0), time.Minute, 0); round > 10 && pause > 2*(buffered+stall) {
			t.Fatalf("round %d still pauses for %s", round, pause)
		}
	}
}
