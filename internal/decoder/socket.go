package decoder

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"
)

const (
	readBuffer = 256 << 10
	// window is the socket's buffer while pacing. Left to itself the kernel grows it until it never closes.
	window = 128 << 10
	// near is the longest round trip over which that window still carries more than a server can decode.
	near = 2 * time.Millisecond
	// silence is how long the server may say nothing before it is looked for. It is asked every few
	// seconds, but does not answer while it skips the rows of a table rewrite.
	silence = 30 * time.Second
)

// socket is what the replication connection is read through.
type socket struct {
	source io.Reader
	// conn and busy are set once streaming has begun.
	conn        net.Conn
	busy        func() bool
	silence     time.Duration
	interrupted atomic.Bool

	paced  bool
	pacer  pacer
	readAt time.Time
}

func (s *socket) Read(buf []byte) (int, error) {
	if s.conn == nil {
		return s.source.Read(buf)
	}
	if s.paced {
		time.Sleep(s.pacer.pause(s.readAt))
	}
	for {
		_ = s.conn.SetReadDeadline(time.Now().Add(s.silence))
		if s.interrupted.Load() {
			return 0, ErrInterrupted
		}
		n, err := s.source.Read(buf)
		if s.readAt = time.Now(); n > 0 || !errors.Is(err, os.ErrDeadlineExceeded) || s.interrupted.Load() || !s.busy() {
			return n, err
		}
	}
}

func (s *socket) interrupt() {
	s.interrupted.Store(true)
	_ = s.conn.SetReadDeadline(time.Now())
}

// narrow fixes the receive window, and reports whether it did. A distant server needs a wide one, and
// a Unix socket gathers nothing: a pause would only stop the server.
func (c *Conn) narrow(ctx context.Context) bool {
	conn := c.pg.Conn()
	if secured, ok := conn.(*tls.Conn); ok {
		conn = secured.NetConn()
	}
	tcp, ok := conn.(*net.TCPConn)
	// One quick round trip proves the distance. A slow one may be a busy processor's doing.
	for try := 0; ok && try < 10; try++ {
		began := time.Now()
		if _, err := c.value(ctx, ";"); err == nil && time.Since(began) < near {
			return tcp.SetReadBuffer(window) == nil
		}
	}
	return false
}
