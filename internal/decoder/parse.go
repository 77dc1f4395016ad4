package decoder

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// postgresEpoch is 2000-01-01 in Unix microseconds.
const postgresEpoch = 946684800_000000

var errShort = errors.New("malformed pgoutput message")

// parser reads pgoutput's protocol version 1 in place. pglogrepl.Parse allocates for every column
// of every row, and trusts the lengths that it reads.
type parser struct {
	tables map[uint32]*Table
	msg    Message
	inTx   bool
	next   int64
}

// cursor yields zeros once it has run past the end, and remembers that.
type cursor struct {
	data  []byte
	short bool
}

func (c *cursor) take(n int) []byte {
	if n < 0 || n > len(c.data) {
		c.data, c.short = nil, true
		return make([]byte, 8)
	}
	taken := c.data[:n:n]
	c.data = c.data[n:]
	return taken
}

func (c *cursor) byte() byte     { return c.take(1)[0] }
func (c *cursor) count() int     { return int(binary.BigEndian.Uint16(c.take(2))) }
func (c *cursor) uint32() uint32 { return binary.BigEndian.Uint32(c.take(4)) }
func (c *cursor) uint64() uint64 { return binary.BigEndian.Uint64(c.take(8)) }
func (c *cursor) time() time.Time {
	return time.UnixMicro(postgresEpoch + int64(c.uint64()&(1<<62-1)))
}

func (c *cursor) name() string {
	text := string(c.take(bytes.IndexByte(c.data, 0)))
	c.take(1)
	return text
}

// parse reports whether data yielded a message in p.msg.
func (p *parser) parse(data []byte) (bool, error) {
	c, m := &cursor{data: data}, &p.msg
	yields := true
	var err error
	switch tag := c.byte(); tag {
	case 'B':
		m.CommitLSN, m.CommitTime, m.XID = xact.LSN(c.uint64()), c.time(), c.uint32()
		p.inTx, p.next, yields = true, 0, false
	case 'C':
		c.take(9)
		m.Kind, m.At, p.inTx = Commit, xact.Position{LSN: xact.LSN(c.uint64())}, false
	case 'R':
		p.relation(c)
		yields = false
	case 'I', 'U', 'D':
		err = p.row(c, tag)
	case 'T':
		err = p.truncate(c)
	case 'M':
		// A message sent outside a transaction may come from one that rolled back.
		yields = c.byte()&1 == 1 && p.inTx
		c.take(8)
		m.Kind, m.Prefix = Logical, c.name()
		m.Content = c.take(int(c.uint32()))
	default:
		// Type, Origin, and the Stream Abort that some servers send though streaming is off.
		yields = false
	}
	if c.short {
		err = errShort
	}
	if err != nil {
		return false, err
	}
	if yields && m.Kind != Commit {
		m.At = xact.Position{LSN: m.CommitLSN, Index: p.next}
		p.next++
	}
	return yields, nil
}

func (p *parser) relation(c *cursor) {
	t := &Table{OID: c.uint32(), Schema: c.name(), Name: c.name()}
	c.take(1)
	for n := c.count(); n > 0 && !c.short; n-- {
		t.identity = append(t.identity, c.byte()&1 == 1)
		t.Columns = append(t.Columns, c.name())
		c.take(8)
	}
	p.tables[t.OID] = t
}

func (p *parser) table(c *cursor) (*Table, error) {
	oid := c.uint32()
	if t := p.tables[oid]; t != nil {
		return t, nil
	}
	return nil, fmt.Errorf("%w: relation %d was never described", errShort, oid)
}

func (p *parser) row(c *cursor, tag byte) (err error) {
	m := &p.msg
	if m.Table, err = p.table(c); err != nil {
		return err
	}
	m.Old, m.New = m.Old[:0], m.New[:0]
	part := c.byte()
	if part == 'K' || part == 'O' {
		m.Old = tuple(c, m.Old)
		for i := range m.Old {
			if part == 'K' && (i >= len(m.Table.identity) || !m.Table.identity[i]) {
				m.Old[i] = Value{}
			}
		}
		if tag == 'U' {
			part = c.byte()
		}
	}
	if part == 'N' {
		m.New = tuple(c, m.New)
	}
	switch tag {
	case 'I':
		m.Kind = Insert
	case 'U':
		m.Kind = Update
	default:
		m.Kind = Delete
	}
	return nil
}

func tuple(c *cursor, row Row) Row {
	for n := c.count(); n > 0 && !c.short; n-- {
		switch c.byte() {
		case 'n':
			row = append(row, Value{State: Null})
		case 'u':
			row = append(row, Value{State: Unchanged})
		case 't':
			row = append(row, Value{State: Present, Text: c.take(int(c.uint32()))})
		default:
			c.short = true
		}
	}
	return row
}

func (p *parser) truncate(c *cursor) error {
	m := &p.msg
	m.Kind, m.Truncated = Truncate, m.Truncated[:0]
	n := c.uint32()
	c.take(1)
	for ; n > 0 && !c.short; n-- {
		t, err := p.table(c)
		if err != nil {
			return err
		}
		m.Truncated = append(m.Truncated, t)
	}
	return nil
}
