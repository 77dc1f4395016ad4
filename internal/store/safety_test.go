package store

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// world is one row, its WAL and the actors around it, stepped in a random order against the real scripts.
type world struct {
	t   *testing.T
	s   *Store
	ref keys.Ref
	rng *rand.Rand

	row row
	// locked is for the row. Writers that found none hold no lock, and only a reservation keeps them apart.
	locked  bool
	wal     []logged
	lastXID uint64
	open    []uint64
	// rawInFlight counts the raw writes that the worker has yet to apply. Only they excuse a stale entry.
	rawInFlight int
	entries     []cached
	// steps are what each actor in progress does next. turn counts those taken.
	steps []step
	turn  int
}

type step struct {
	due int
	do  func()
}

type row struct {
	version Version
	content uint64
}

type logged struct {
	Change
	raw bool
}

type cached struct {
	Stamp
	content uint64
}

// then schedules an actor's next step. Races need one actor to stall while others finish, so some steps are far off.
func (w *world) then(do func()) {
	w.steps = append(w.steps, step{due: w.turn + w.rng.IntN([]int{2, 2, 20}[w.rng.IntN(3)]), do: do})
}

// when is then for a step that has to wait.
func (w *world) when(ready func() bool, do func()) {
	w.then(func() {
		if ready() {
			do()
		} else {
			w.when(ready, do)
		}
	})
}

func (w *world) commit(xid uint64, version Version, raw bool) {
	change := Change{Op: Update, Domain: "room", Key: w.ref.Key, Version: version.String(), XID: uint32(xid & 0xffffffff)}
	if !version.Valid {
		change.Op = Delete
	} else if !w.row.version.Valid {
		change.Op = Insert
	}
	w.row, w.wal = row{version: version, content: xid}, append(w.wal, logged{change, raw})
}

func (w *world) rawWrite() {
	choices := []Version{{}, V(1), w.row.version, V(w.row.version.N + 1)}
	if version := choices[w.rng.IntN(len(choices))]; len(w.open) == 0 && (version.Valid || w.row.version.Valid) {
		w.lastXID++
		w.rawInFlight++
		w.commit(w.lastXID, version, true)
	}
}

func (w *world) work() {
	if len(w.wal) == 0 {
		return
	}
	must(w.t, w.s.Announce(context.Background(), w.wal[0].Change))
	if w.wal[0].raw {
		w.rawInFlight--
	}
	w.wal = w.wal[1:]
}

func (w *world) read() {
	fences, _, err := w.s.Prepare(context.Background(), []keys.Ref{w.ref}, nil, 0)
	if errors.Is(err, ErrUnarmed) {
		return
	}
	must(w.t, err)
	was := fences[0].Fence
	w.then(func() {
		loaded := w.row
		w.then(func() {
			_, err := w.s.Raise(context.Background(), []Loaded{{Ref: w.ref, Was: was, Found: loaded.version.Valid, Version: loaded.version, TTL: time.Hour}})
			must(w.t, err)
			// Kept whatever Raise says, and also stamped as a secondary source would be.
			w.entries = append(w.entries, cached{was.Borrowed(), loaded.content})
			if loaded.version.Valid {
				w.entries = append(w.entries, cached{Stamp{was.Generation, loaded.version}, loaded.content})
			}
		})
	})
}

// glance is a reader that is done within one step, and repairs nothing: one of the row, and one of a value derived from it.
func (w *world) glance(f Fence) {
	if w.row.version.Valid {
		w.entries = append(w.entries, cached{Stamp{f.Generation, w.row.version}, w.row.content})
	}
	w.entries = append(w.entries, cached{f.Borrowed(), w.row.content})
}

// check ends the test if the fence admits a stale entry, and counts those that it admits.
func (w *world) check(at string) (hits uint64) {
	var fence [1]Reading
	err := w.s.Read(context.Background(), []keys.Ref{w.ref}, fence[:])
	if errors.Is(err, ErrUnarmed) {
		return 0
	}
	must(w.t, err)
	for _, e := range w.entries {
		if w.rawInFlight > 0 || !fence[0].Admits(e.Stamp) {
			continue
		}
		if hits++; e.content != w.row.content {
			w.t.Fatalf("%s: fence %q admits %+v, but the row is %+v", at, fence[0].Raw, e, w.row)
		}
	}
	w.glance(fence[0].Fence)
	return hits
}

func (w *world) fencedWrite() {
	if w.locked {
		return
	}
	w.lastXID++
	xid, ctx := w.lastXID, context.Background()
	writer := Writer{Token: "t" + strconv.FormatUint(xid, 10), XID: xid, Lease: time.Minute, Snapshot: xact.Snapshot{Max: xid, Open: w.open}}
	granted, err := w.s.Reserve(ctx, writer, []Claim{{Ref: w.ref, Fingerprint: fingerprint, Versioned: true, Observed: w.row.version}})
	if errors.Is(err, ErrConflict) && len(w.open) > 0 {
		return
	}
	must(w.t, err)
	locks := w.row.version.Valid
	w.locked, w.open = locks, append(w.open, xid)
	w.when(func() bool { return locks || !w.locked }, func() {
		commits, dies, deletes := w.rng.IntN(4) > 0, w.rng.IntN(4) == 0, locks && w.rng.IntN(2) == 0
		w.locked, w.open = false, slices.DeleteFunc(w.open, func(open uint64) bool { return open == xid })
		if commits && deletes {
			w.commit(xid, Version{}, false)
		} else if commits {
			w.commit(xid, granted[0].Version, false)
		}
		w.then(func() {
			switch {
			case dies:
			case commits:
				admitted, err := w.s.Commit(ctx, writer.Token, []Written{{Ref: w.ref, Reserved: granted[0], Deleted: deletes}})
				if must(w.t, err); admitted[0] {
					w.entries = append(w.entries, cached{granted[0], xid})
				}
			default:
				_, err := w.s.Settle(ctx, []Settlement{{Ref: w.ref, Token: writer.Token}})
				must(w.t, err)
			}
		})
	})
}

func (w *world) sweep() {
	p := inspect(w.t, w.s, w.ref).Pending
	w.then(func() {
		if p == nil || slices.Contains(w.open, p.XID) {
			return
		}
		settlement := Settlement{Ref: w.ref, Token: p.Token}
		if p.Version.Valid {
			settlement.Version, settlement.Gone = w.row.version, !w.row.version.Valid
		}
		w.then(func() {
			_, err := w.s.Settle(context.Background(), []Settlement{settlement})
			must(w.t, err)
		})
	})
}

func (w *world) resume() {
	w.turn++
	if i := slices.IndexFunc(w.steps, func(s step) bool { return s.due <= w.turn }); i >= 0 {
		next := w.steps[i]
		w.steps = slices.Delete(w.steps, i, i+1)
		next.do()
	}
}

func (w *world) raiseFloor() {
	if w.rng.IntN(4) == 0 {
		must(w.t, w.s.Announce(context.Background(), Change{Op: Reset, Domain: "room"}))
	}
}

// flush loses everything, and recovers as a client does.
func (w *world) flush() {
	if len(w.open) == 0 && w.rng.IntN(4) > 0 {
		return
	}
	ctx := context.Background()
	must(w.t, w.s.Redis().FlushAll(ctx).Err())
	tickets, err := w.s.Hold(ctx)
	must(w.t, err)
	listed := slices.Clone(w.open)
	stillOpen := func(xid uint64) bool { return slices.Contains(w.open, xid) }
	w.when(func() bool { return !slices.ContainsFunc(listed, stillOpen) }, func() {
		_, err := w.s.Arm(ctx, tickets, []Definition{{Name: "room", Fingerprint: fingerprint, Open: true}}, false)
		must(w.t, err)
	})
}

// G1 and G2: whenever the worker has applied every raw write, no entry that a fence admits is stale,
// however far behind it is on fenced writes, whichever writers have died, and whatever Redis has lost.
func TestNoInterleavingAdmitsAStaleEntry(t *testing.T) {
	rdb, hits := testenv.RedisClient(t, testenv.Redis(t)), uint64(0)
	for seed := range *safetySeeds {
		s := armed(t, rdb, "seed"+strconv.FormatUint(seed, 10), 1)
		w := &world{t: t, s: s, ref: s.Ref("room", "7"), rng: rand.New(rand.NewPCG(seed, 0)), row: row{version: V(2)}, lastXID: 100}
		if w.rng.IntN(2) > 0 {
			w.row = row{}
		}
		// Each seed leaves some actors out, and favours others: one that is always at work hides the faults that it mends.
		actions := slices.Repeat([]func(){w.resume}, 4)
		for _, action := range []func(){w.read, w.fencedWrite, w.fencedWrite, w.rawWrite, w.work, w.work, w.sweep, w.raiseFloor, w.flush} {
			actions = append(actions, slices.Repeat([]func(){action}, []int{0, 0, 1, 2}[w.rng.IntN(4)])...)
		}
		for step := range 80 {
			actions[w.rng.IntN(len(actions))]()
			hits += w.check(fmt.Sprintf("seed %d, step %d", seed, step))
		}
		s.Close()
	}
	if hits < *safetySeeds {
		t.Errorf("only %d entries were ever admitted", hits)
	}
}

var safetySeeds = flag.Uint64("seeds", 300, "how many interleavings to try")
