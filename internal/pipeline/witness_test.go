package pipeline

import (
	"errors"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

func transaction(lsn xact.LSN, xid uint32, changes int) []decoder.Message {
	base := decoder.Message{CommitLSN: lsn, XID: xid, CommitTime: time.UnixMicro(int64(xid))}
	var messages []decoder.Message
	for i := range changes {
		base.Kind, base.At = decoder.Update, xact.Position{LSN: lsn, Index: int64(i)}
		messages = append(messages, base)
	}
	base.Kind, base.At = decoder.Commit, xact.Position{LSN: lsn + 10}
	return append(messages, base)
}

// G4: what is dropped as a duplicate must be what was applied before.
func TestProver(t *testing.T) {
	const seven = "0/C8 7 7" // xid 7, committed at 200
	for name, c := range map[string]struct {
		Continuity
		stream   [][]decoder.Message
		diverged bool
	}{
		"the same history":               {Continuity{100, xact.Position{LSN: 210}, seven}, [][]decoder.Message{transaction(150, 6, 1), transaction(200, 7, 2)}, false},
		"in the middle of a transaction": {Continuity{200, xact.Position{LSN: 200, Index: 1}, seven}, [][]decoder.Message{transaction(200, 7, 3)}, false},
		"only empty transactions since":  {Continuity{210, xact.Position{LSN: 300}, seven}, [][]decoder.Message{transaction(250, 8, 0), transaction(300, 9, 1)}, false},
		"another transaction there":      {Continuity{100, xact.Position{LSN: 210}, seven}, [][]decoder.Message{transaction(200, 8, 1)}, true},
		"the witness never comes":        {Continuity{100, xact.Position{LSN: 210}, seven}, [][]decoder.Message{transaction(300, 9, 1)}, true},
		"a change where there was none":  {Continuity{210, xact.Position{LSN: 300}, seven}, [][]decoder.Message{transaction(250, 8, 1), transaction(300, 9, 1)}, true},
	} {
		p := newProver(c.Continuity)
		var err error
		for _, messages := range c.stream {
			for i := 0; i < len(messages) && err == nil; i++ {
				err = p.see(&messages[i])
			}
		}
		if errors.Is(err, ErrDiverged) != c.diverged || p.proved == c.diverged {
			t.Errorf("%s: %v, proved %t", name, err, p.proved)
		}
	}
}
