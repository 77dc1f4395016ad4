package decoder

import (
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"
)

const (
	readBuffer = 256 << 10
	// silence is how long the server may say nothing before it is looked for. It is asked every few
	// seconds, but does not answer while it skips the rows of a table rewrite.
	silence = 30 * time.Second
	// backlogAge is how long after its commit a transaction must be sent to count as backlog.
	backlogAge = 100 * time.Millisecond
	maxPause   = 50 * time.Millisecond
)

// pacer reads the socket. The server sends each message in a packet of its own, which costs it more
// than decoding does, unless the reader stays away for long enough that TCP has to gather them.
// So on a backlog the pacer pauses whenever it has emptied the socket, for a tenth of the lag at most.
// It never delays a fresh commit.
type pacer struct {
	source io.Reader
	// conn and busy are set once streaming has begun.
	conn    net.Conn
	busy    func() bool
	silence time.Duration
	// lag is how long after its commit the current transaction was sent, by the server's clock.
	lag         time.Duration
	last        int
	interrupted atomic.Bool
}

func (p *pacer) Read(buf []byte) (n int, err error) {
	if p.conn == nil {
		return p.source.Read(buf)
	}
	if p.lag > backlogAge && p.last < readBuffer/2 {
		time.Sleep(min(p.lag/10, maxPause))
	}
	for {
		_ = p.conn.SetReadDeadline(time.Now().Add(p.silence))
		if p.interrupted.Load() {
			return 0, ErrInterrupted
		}
		p.last, err = p.source.Read(buf)
		if p.last > 0 || !errors.Is(err, os.ErrDeadlineExceeded) || p.interrupted.Load() || !p.busy() {
			return p.last, err
		}
	}
}

func (p *pacer) interrupt() {
	p.interrupted.Store(true)
	_ = p.conn.SetReadDeadline(time.Now())
}
