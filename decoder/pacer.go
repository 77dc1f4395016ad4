package decoder

import (
	"io"
	"net"
	"sync/atomic"
	"time"
)

const (
	readBuffer = 256 << 10
	// silence is how long the server may say nothing, though it is asked every few seconds.
	silence = 30 * time.Second
	// backlogAge is how long after its commit a transaction must be sent to count as backlog.
	backlogAge = 50 * time.Millisecond
)

// pacer reads the socket. The server sends each change in a packet of its own, and waking a reader
// for each costs it more than decoding does. So on a backlog the pacer lets data gather first.
// It never delays a fresh commit.
type pacer struct {
	source io.Reader
	// conn is set once streaming has begun.
	conn        net.Conn
	backlog     bool
	last        int
	interrupted atomic.Bool
}

func (p *pacer) Read(buf []byte) (n int, err error) {
	if p.conn != nil {
		if p.backlog && p.last < readBuffer/2 {
			time.Sleep(backlogAge / 10)
		}
		_ = p.conn.SetReadDeadline(time.Now().Add(silence))
		if p.interrupted.Load() {
			return 0, ErrInterrupted
		}
	}
	p.last, err = p.source.Read(buf)
	return p.last, err
}

func (p *pacer) interrupt() {
	p.interrupted.Store(true)
	_ = p.conn.SetReadDeadline(time.Now())
}
