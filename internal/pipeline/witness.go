package pipeline

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// witness identifies the last transaction before a position. A restore can reuse the system id,
// the timeline and the LSNs, but it cannot put the same transaction at the same place.
type witness struct {
	lsn       xact.LSN
	xid       uint32
	committed time.Time
	// inherited stands in until the session has seen a transaction.
	inherited string
}

func (w witness) String() string {
	if w.lsn == 0 {
		return w.inherited
	}
	return fmt.Sprintf("%s %d %d", w.lsn, w.xid, w.committed.UnixMicro())
}

// Continuity is what the stream must show before anything is dropped as a duplicate for good.
type Continuity struct {
	// Start is where the stream begins. Position and Witness are those of the furthest checkpoint.
	Start    xact.LSN
	Position xact.Position
	Witness  string
}

// prover follows the stream, and holds it against a Continuity.
type prover struct {
	Continuity
	last   witness
	proved bool
}

func newProver(c Continuity) *prover {
	return &prover{Continuity: c, last: witness{inherited: c.Witness}, proved: !(xact.Position{LSN: c.Start}).Before(c.Position)}
}

func (p *prover) see(msg *decoder.Message) error {
	if !p.proved && !msg.At.Before(p.Position) {
		text, _, _ := strings.Cut(p.Witness, " ")
		expected, _ := xact.ParseLSN(text)
		if p.last.String() != p.Witness || (p.last.lsn == 0 && expected >= p.Start) {
			return ErrDiverged
		}
		p.proved = true
	}
	// Empty transactions do not count: PostgreSQL 14 sends them and later versions do not.
	if msg.Kind != decoder.Commit && msg.Kind != decoder.Progress && msg.CommitLSN != p.last.lsn {
		p.last = witness{lsn: msg.CommitLSN, xid: msg.XID, committed: msg.CommitTime}
	}
	return nil
}

// CommitTime reads the commit time out of a checkpoint's witness.
func CommitTime(witness string) (time.Time, bool) {
	micros, err := strconv.ParseInt(witness[strings.LastIndexByte(witness, ' ')+1:], 10, 64)
	return time.UnixMicro(micros), err == nil
}
