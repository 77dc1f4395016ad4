package store

import (
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/keys"
)

// scene steps one fence through a race.
type scene struct {
	t   *testing.T
	s   *Store
	ref keys.Ref
}

func newScene(t *testing.T) scene {
	s, _ := newStore(t, 1)
	return scene{t, s, s.Ref("room", "7")}
}

func (c scene) prepare() Fence {
	c.t.Helper()
	fences, _, err := c.s.Prepare(c.t.Context(), []keys.Ref{c.ref}, nil, 0)
	must(c.t, err)
	return fences[0].Fence
}

// load is a reader that finds the row at version. It returns its entry's stamp.
func (c scene) load(version int64) Stamp {
	c.t.Helper()
	was := c.prepare()
	_, err := c.s.Raise(c.t.Context(), []Loaded{{Ref: c.ref, Was: was, Found: true, Version: V(version), TTL: time.Hour}})
	must(c.t, err)
	return Stamp{was.Generation, V(version)}
}

func (c scene) apply(op Op, version int64) {
	c.t.Helper()
	must(c.t, c.s.Announce(c.t.Context(), Change{Op: op, Domain: "room", Key: c.ref.Key, Version: V(version).String(), XID: 1}))
}

// reserveMissing is a writer that finds no row.
func (c scene) reserveMissing(want int64) Stamp {
	c.t.Helper()
	granted, err := c.s.Reserve(c.t.Context(), Writer{Token: "writer", XID: 9, Lease: time.Minute}, []Claim{{Ref: c.ref, Fingerprint: fingerprint, Versioned: true}})
	if must(c.t, err); granted[0].Version != V(want) {
		c.t.Fatalf("reserved version %s, want %d", granted[0].Version, want)
	}
	return granted[0]
}

func (c scene) refuses(stamp Stamp) {
	c.t.Helper()
	if fence := inspect(c.t, c.s, c.ref); fence.Admits(stamp) {
		c.t.Fatalf("fence %q admits the stale %+v", fence.Raw, stamp)
	}
}

func TestG2ARowSetBackBeforeTheWorkerEverSawIt(t *testing.T) {
	c := newScene(t)
	c.load(5)
	c.apply(Update, 1)
	derived := c.prepare().Borrowed()
	c.apply(Update, 2)
	c.refuses(derived)
}

func TestG1ALaggingWorkerRaisesAFenceToItsReservation(t *testing.T) {
	c := newScene(t)
	// The row was inserted, updated and deleted, and the worker has got as far as the insert.
	c.apply(Insert, 1)
	reserved := c.reserveMissing(2)
	c.apply(Update, 2)
	derived := c.prepare().Borrowed()
	_, err := c.s.Commit(t.Context(), "writer", []Written{{Ref: c.ref, Reserved: reserved}})
	must(t, err)
	c.refuses(derived)
}

func TestG1TwoWritersReserveOneVersionAcrossAFlush(t *testing.T) {
	c := newScene(t)
	c.reserveMissing(1)
	must(t, c.s.Redis().FlushAll(t.Context()).Err())
	reserved := c.reserveMissing(1)
	// The first writer commits, which is all that recovery waits for. The second will replace its row.
	rearm(t, c.s)
	first := c.load(1)
	c.refuses(first)
	_, err := c.s.Commit(t.Context(), "writer", []Written{{Ref: c.ref, Reserved: reserved}})
	must(t, err)
	c.refuses(first)
}
