package decoder

import "time"

const (
	// backlogAge is how long after its commit a transaction must be sent to count as backlog.
	backlogAge = 100 * time.Millisecond
	maxPause   = 50 * time.Millisecond
	// queued is how much longer than the fastest a message must have been under way to show that more wait behind it.
	queued = 2 * time.Millisecond
	// stall is how long the server must have sent nothing to show that its buffer was full.
	stall = 10 * time.Millisecond
)

// pacer decides when to stay away from the socket. The server sends each message in a packet of its own,
// which costs it more than decoding does, unless the receive window is closed and TCP has to gather them.
// So whenever the reader has caught up with a server that is on a backlog, it pauses: for a tenth of
// the lag at most, and for less if that held the server up. A fresh commit is never delayed.
type pacer struct {
	// lag is how long after its commit the current transaction was sent.
	lag time.Duration
	// sent is when the last message was, by the server's clock.
	sent time.Time
	// fastest is the shortest transit of this backlog. It includes the difference between the two clocks.
	fastest time.Duration
	// cut is taken off maxPause.
	cut       time.Duration
	onBacklog bool
}

// saw notes a message, which is the first of a transaction if committed is set.
func (p *pacer) saw(sent, committed time.Time) {
	if !committed.IsZero() {
		p.lag = sent.Sub(committed)
	}
	if p.onBacklog && sent.Sub(p.sent) >= stall {
		p.cut += (maxPause - p.cut) / 2
	}
	p.sent = sent
}

// pause says how long to wait before the next read, given when the last one returned.
func (p *pacer) pause(readAt time.Time) time.Duration {
	transit := readAt.Sub(p.sent)
	if !p.onBacklog || transit < p.fastest {
		p.fastest = transit
	}
	if p.onBacklog = p.lag > backlogAge; !p.onBacklog || transit-p.fastest >= queued {
		return 0
	}
	p.cut = max(p.cut-(maxPause-p.cut)/4-time.Millisecond, 0)
	return min(p.lag/10, maxPause-p.cut)
}
