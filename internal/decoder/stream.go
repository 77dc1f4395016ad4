package decoder

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/fencepost-cdc/fencepost/internal/xact"
)

const (
	statusInterval = 200 * time.Millisecond
	// keepaliveSize is that of the message which a server sends when it has run out of WAL.
	keepaliveSize = 23
)

// ErrInterrupted is what Next returns after Interrupt.
var ErrInterrupted = errors.New("stream interrupted")

// Stream yields the changes of one slot. Next and Drained are for one goroutine; the other methods are for any.
type Stream struct {
	conn     net.Conn
	frontend *pgproto3.Frontend
	buffer   *bufio.Reader
	socket   *socket
	parser   parser
	reached  xact.LSN
	timeout  time.Duration

	acked    atomic.Uint64
	poke     chan struct{}
	stop     chan struct{}
	reported chan struct{}
}

// Stream starts streaming the commits at or after from. The connection belongs to the stream afterwards.
// The caller checks from: PostgreSQL silently moves a start that is too early, and accepts one past the end.
// db is asked whether the server is still at work, should it fall silent.
func (c *Conn) Stream(ctx context.Context, db xact.Querier, slot string, from xact.LSN, publications ...string) (*Stream, error) {
	quoted := make([]string, len(publications))
	for i, name := range publications {
		quoted[i] = pgx.Identifier{name}.Sanitize()
	}
	c.socket.paced = c.narrow(ctx)
	// In-progress streaming stays off: only committed work is ever sent.
	err := pglogrepl.StartReplication(ctx, c.pg, pgx.Identifier{slot}.Sanitize(), pglogrepl.LSN(from), pglogrepl.StartReplicationOptions{
		PluginArgs: []string{"proto_version '1'", "messages 'true'", "publication_names " + literal(strings.Join(quoted, ","))},
	})
	if err != nil {
		return nil, fmt.Errorf("stream from slot %s: %w", slot, busy(err))
	}
	// pgconn allows one user at a time, but status must be sent while Next is blocked or not called at all.
	raw, err := c.pg.Hijack()
	if err != nil {
		return nil, fmt.Errorf("stream from slot %s: %w", slot, err)
	}
	c.socket.conn = raw.Conn
	// A sender that stops hearing from us exits. So one that still holds the slot is busy, and not cut off.
	c.socket.busy = func() bool {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), c.timeout)
		defer cancel()
		held, err := ReadSlot(ctx, db, slot)
		return err == nil && int64(held.ActivePID) == int64(raw.PID)
	}
	s := &Stream{
		conn: raw.Conn, frontend: raw.Frontend, buffer: c.buffer, socket: c.socket, reached: from, timeout: c.timeout,
		parser: parser{tables: map[uint32]*Table{}},
		poke:   make(chan struct{}, 1), stop: make(chan struct{}), reported: make(chan struct{}),
	}
	go s.report()
	return s, nil
}

// Next blocks until there is a message.
func (s *Stream) Next() (*Message, error) {
	for {
		received, err := s.frontend.Receive()
		if err != nil {
			if s.socket.interrupted.Load() {
				return nil, ErrInterrupted
			}
			return nil, fmt.Errorf("read the replication stream: %w", err)
		}
		switch received := received.(type) {
		case *pgproto3.CopyData:
			if yields, err := s.handle(received.Data); err != nil {
				return nil, err
			} else if yields {
				return &s.parser.msg, nil
			}
		case *pgproto3.ErrorResponse:
			return nil, fmt.Errorf("replication stream: %w", pgconn.ErrorResponseToPgError(received))
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			return nil, errors.New("the server ended the replication stream; it is shutting down")
		}
	}
}

// Drained reports whether Next has returned every change that has been read from the socket.
func (s *Stream) Drained() bool {
	return s.frontend.ReadBufferLen()+s.buffer.Buffered() <= keepaliveSize
}

func (s *Stream) handle(data []byte) (bool, error) {
	c, m := cursor{data: data}, &s.parser.msg
	switch c.byte() {
	case pglogrepl.XLogDataByteID:
		c.take(16)
		sent, began := c.time(), !s.parser.inTx
		yields, err := s.parser.parse(c.data)
		var committed time.Time
		if began && s.parser.inTx {
			committed = m.CommitTime
		}
		s.socket.pacer.saw(sent, committed)
		if yields && m.Kind == Commit {
			s.reached = max(s.reached, m.At.LSN)
		}
		return yields, err
	case pglogrepl.PrimaryKeepaliveMessageByteID:
		end := xact.LSN(c.uint64())
		if c.take(8); c.byte() != 0 {
			s.hurry()
		}
		if c.short || s.parser.inTx || end <= s.reached {
			return false, nil
		}
		s.reached, m.Kind, m.At = end, Progress, xact.Position{LSN: end}
		return true, nil
	}
	return false, nil
}

// Ack tells the server, soon, that no commit before lsn will be needed again.
func (s *Stream) Ack(lsn xact.LSN) {
	for {
		if old := s.acked.Load(); uint64(lsn) <= old || s.acked.CompareAndSwap(old, uint64(lsn)) {
			return
		}
	}
}

func (s *Stream) hurry() {
	select {
	case s.poke <- struct{}{}:
	default:
	}
}

// report sends status on a timer, so that a slow consumer does not look dead.
func (s *Stream) report() {
	defer close(s.reported)
	ticker := time.NewTicker(statusInterval)
	defer ticker.Stop()
	for beat := 0; ; beat++ {
		select {
		case <-s.stop:
			return
		case <-ticker.C:
		case <-s.poke:
			// A server that is shutting down asks again as soon as it is answered.
			time.Sleep(time.Millisecond)
		}
		if s.send(s.status(beat%10 == 0)) != nil {
			_ = s.conn.Close()
			return
		}
	}
}

// status reports the acknowledged position as written, flushed and applied alike: never one merely received.
func (s *Stream) status(wantReply bool) pgproto3.FrontendMessage {
	data := []byte{pglogrepl.StandbyStatusUpdateByteID}
	acked := s.acked.Load()
	for _, field := range []uint64{acked, acked, acked, uint64(max(time.Now().UnixMicro()-postgresEpoch, 0))} {
		data = binary.BigEndian.AppendUint64(data, field)
	}
	if wantReply {
		return &pgproto3.CopyData{Data: append(data, 1)}
	}
	return &pgproto3.CopyData{Data: append(data, 0)}
}

func (s *Stream) send(msg pgproto3.FrontendMessage) error {
	data, err := msg.Encode(nil)
	if err == nil {
		_ = s.conn.SetWriteDeadline(time.Now().Add(s.timeout))
		_, err = s.conn.Write(data)
	}
	return err
}

// Interrupt makes Next return ErrInterrupted once it has used up what it has read.
func (s *Stream) Interrupt() { s.socket.interrupt() }

// Close sends the last acknowledgement and disconnects. Next must have returned.
func (s *Stream) Close() {
	close(s.stop)
	<-s.reported
	if s.send(s.status(false)) == nil && s.send(&pgproto3.Terminate{}) == nil {
		// Closing with unread input resets the connection, and the server might never read the status.
		_ = s.conn.SetReadDeadline(time.Now().Add(time.Second))
		_, _ = io.Copy(io.Discard, s.conn)
	}
	_ = s.conn.Close()
}
