package store

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// model is one fence, by the rules as docs/protocol.md states them, in exact integers and with no
// encoding. renewed records whether the last operation had to start a new generation.
type model struct {
	Fence
	exists, renewed bool
}

func highest(a, b Version) Version {
	if a.AtLeast(b) {
		return a
	}
	return b
}

func (m *model) touch() {
	if !m.exists {
		m.exists, m.renewed = true, true
	}
}

func (m *model) reset() {
	if m.Fence, m.exists = (Fence{Pending: m.Pending}), false; m.Pending != nil {
		m.Pending.Version = Version{}
	}
}

func (m *model) apply(c Change) {
	if c.Op == Truncate {
		m.reset()
		return
	}
	m.touch()
	version, _ := ParseVersion(c.Version)
	restart := version.Valid && (!m.Seen.Valid || m.Seen.N >= version.N || (m.Deleted && c.Op == Insert))
	switch {
	case c.Op == Invalidate:
		m.renewed = true
		return
	case c.Op == Delete:
		m.Version, m.Seen, m.Deleted, m.renewed = highest(m.Version, version), Version{}, true, true
	case restart:
		m.Version, m.Seen, m.Deleted, m.renewed = version, version, false, true
	default:
		m.renewed = m.renewed || !version.Valid
		m.Version, m.Seen, m.Deleted = highest(m.Version, version), version, false
	}
	if p := m.Pending; p != nil && uint32(p.XID&math.MaxUint32) == c.XID {
		if m.Pending, m.renewed = nil, m.renewed || version != p.Version; c.Op == Delete {
			m.Version = highest(m.Version, p.Version)
		}
	}
}

func (m *model) reserve(w Writer, observed Version) (Version, error) {
	next := *m
	next.touch()
	if p := m.Pending; p != nil && p.Token != w.Token {
		if p.XID == w.XID || !w.Snapshot.Ended(p.XID) {
			return Version{}, ErrConflict
		}
		if next.renewed = true; !observed.Valid {
			next.Version = highest(next.Version, p.Version)
		}
	}
	base := next.Version
	if observed.Valid {
		if base = observed; !observed.AtLeast(next.Version) {
			next.Version, next.Deleted, next.renewed = observed, false, true
		}
	}
	if base.N == math.MaxInt64 {
		return Version{}, ErrInvalid
	}
	next.Pending = &Reservation{Version: V(base.N + 1), Token: w.Token, XID: w.XID}
	*m = next
	return next.Pending.Version, nil
}

// versions clusters around each place where an encoding or a comparison changes its method.
var versions = rapid.Custom(func(t *rapid.T) Version {
	around := rapid.SampledFrom([]int64{
		0, 0, 0, 999, 1e15, -1e14, 1 << 53, -(1 << 53), 2e18 + 1e9, -2e18, math.MaxInt64 - 2, math.MinInt64 + 2,
	}).Draw(t, "around")
	return V(around + rapid.Int64Range(-2, 2).Draw(t, "offset"))
})

var maybeVersions = rapid.OneOf(versions, versions, versions, rapid.Just(Version{}))

func TestScriptsAgreeWithTheModel(t *testing.T) {
	rdb, run := testenv.RedisClient(t, testenv.Redis(t)), 0
	ctx := context.Background()
	rapid.Check(t, func(t *rapid.T) {
		run++
		s := armed(t, rdb, "run"+strconv.Itoa(run), 1)
		ref, m, generation := s.Ref("room", "7"), &model{}, int64(0)
		xids := rapid.Uint64Range(1<<32+1, 1<<32+3)
		t.Repeat(map[string]func(*rapid.T){
			"apply": func(t *rapid.T) {
				changes := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Change {
					c := Change{Op: rapid.SampledFrom([]Op{Update, Update, Update, Insert, Delete, Invalidate, Truncate}).Draw(t, "op"), Domain: "room"}
					if c.Op != Truncate {
						c.Key, c.XID = ref.Key, uint32(xids.Draw(t, "xid")&math.MaxUint32)
					}
					if c.Op != Truncate && c.Op != Invalidate {
						c.Version = maybeVersions.Draw(t, "version").String()
					}
					return c
				}), 1, 3).Draw(t, "changes")
				must(t, s.Announce(ctx, changes...))
				for _, c := range changes {
					m.apply(c)
				}
			},
			"prepare": func(t *rapid.T) {
				_, _, err := s.Prepare(ctx, []keys.Ref{ref}, nil, 0)
				must(t, err)
				m.touch()
			},
			"reserve": func(t *rapid.T) {
				xid := xids.Draw(t, "xid")
				w := Writer{Token: fmt.Sprint("t", xids.Draw(t, "token")), XID: xid, Lease: time.Minute, Snapshot: xact.Snapshot{Max: xids.Draw(t, "max"), Open: []uint64{xids.Draw(t, "open")}}}
				observed := maybeVersions.Draw(t, "observed")
				want, wantErr := m.reserve(w, observed)
				got, err := s.Reserve(ctx, w, []Claim{{Ref: ref, Fingerprint: fingerprint, Versioned: true, Observed: observed}})
				if !errors.Is(err, wantErr) || (err == nil && got[0].Version != want) {
					t.Fatalf("reserved %v, %v; want %v, %v", got, err, want, wantErr)
				}
			},
			"abort": func(t *rapid.T) {
				token := fmt.Sprint("t", xids.Draw(t, "xid"))
				_, err := s.Settle(ctx, []Settlement{{Ref: ref, Token: token}})
				must(t, err)
				if m.Pending != nil && m.Pending.Token == token {
					m.Pending, m.exists, m.renewed = nil, true, true
				}
			},
			"": func(t *rapid.T) {
				got := inspect(t, s, ref).Fence
				if (got.Generation != 0) != m.exists || (m.exists && (got.Generation > generation) != m.renewed) || (m.exists && got.Generation < generation) {
					t.Fatalf("generation went from %d to %d; the model is %+v", generation, got.Generation, m)
				}
				generation, m.renewed = max(generation, got.Generation), false
				if got.Version != m.Version || got.Seen != m.Seen || got.Deleted != m.Deleted || (got.Pending == nil) != (m.Pending == nil) ||
					(m.Pending != nil && got.Pending.Version != m.Pending.Version) {
					t.Fatalf("the fence is %+v; the model is %+v", got, m.Fence)
				}
				indexed, err := s.Reserved(ctx, 0, 0, 10)
				if must(t, err); (len(indexed) == 1) != (m.Pending != nil) {
					t.Fatalf("the index holds %v; the model's reservation is %+v", indexed, m.Pending)
				}
			},
		})
	})
}
