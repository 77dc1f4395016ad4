package repair

import (
	"math"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

func rowAt(version int64) *registry.Row { return &registry.Row{Exists: true, Version: &version} }

func TestSweepersTable(t *testing.T) {
	const ended, open, future = 10, 11, 99
	for name, c := range map[string]struct {
		xid     uint64
		row     *registry.Row
		overdue bool
		want    verdict
	}{
		"committed":                         {ended, rowAt(3), false, finalize},
		"overtaken":                         {ended, rowAt(9), false, finalize},
		"rolled back":                       {ended, rowAt(2), false, expire},
		"ended with no row":                 {ended, &registry.Row{}, false, expire},
		"ended, row unreadable":             {ended, nil, false, expire},
		"open":                              {open, rowAt(2), false, keep},
		"open past its lease":               {open, rowAt(2), true, keep},
		"open, replacing a later row":       {open, rowAt(9), true, keep},
		"open, row unreadable":              {open, nil, true, keep},
		"before a restore, within lease":    {future, rowAt(2), false, keep},
		"before a restore, past its lease":  {future, rowAt(2), true, expire},
		"unrecorded and written":            {0, rowAt(3), false, finalize},
		"unrecorded within its lease":       {0, rowAt(2), false, keep},
		"unrecorded past its lease":         {0, rowAt(2), true, expire},
		"unrecorded, unreadable, not ended": {0, nil, false, keep},
	} {
		e := evidence{overdue: c.overdue, row: c.row, writers: xact.Writers{open}, snapshot: xact.Snapshot{Max: 20, Open: []uint64{open}}}
		if got := decide(store.Reservation{Version: store.V(3), XID: c.xid}, e); got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}

func TestRelations(t *testing.T) {
	live, gone := store.Fence{Generation: 1, Version: store.V(5)}, &registry.Row{}
	deleted, reserved := live, live
	deleted.Deleted, reserved.Pending = true, &store.Reservation{Version: store.V(6)}
	for _, c := range []struct {
		fence store.Fence
		row   *registry.Row
		want  Relation
	}{
		{live, rowAt(5), equal}, {live, rowAt(6), fenceBehind}, {live, rowAt(4), fenceAhead}, {live, gone, rowMissing},
		{live, &registry.Row{Exists: true}, notCheckable},
		{store.Fence{}, rowAt(5), missingFence}, {store.Fence{Generation: 1}, rowAt(5), missingFence}, {store.Fence{}, gone, missingFence},
		{deleted, rowAt(5), fenceBehind}, {deleted, rowAt(1), fenceBehind}, {deleted, gone, equal},
		{reserved, rowAt(5), pendingAhead}, {reserved, gone, pendingAhead}, {reserved, rowAt(6), pendingObserved},
	} {
		if got := relate(c.fence, *c.row); got != c.want {
			t.Errorf("%+v and %+v: %s, want %s", c.fence, c.row, got, c.want)
		}
	}
	if got := gap(store.Fence{Version: store.V(math.MinInt64)}, *rowAt(math.MaxInt64)); got != math.MaxUint64 {
		t.Errorf("the widest gap is %d", got)
	}
}

func TestKeySetHoldsWhatItWasGivenAndNothingElse(t *testing.T) {
	set := newKeySet()
	for i := range 100_000 {
		set.add(strconv.Itoa(2 * i))
	}
	for i := range 2000 {
		if got := set.has(strconv.Itoa(i)); got != (i%2 == 0) {
			t.Fatalf("has(%d) = %v", i, got)
		}
	}
}

func TestRefusedRangesNameTheUsableOne(t *testing.T) {
	now := time.Now()
	kept := ReplayRange{From: 0x100, To: 0x200, Since: now.Add(-time.Hour), now: now}
	if s, err := kept.choose(ReplayRequest{From: "0/100"}); err != nil || s.from != kept.From || s.to != kept.To {
		t.Errorf("the whole range: %+v, %v", s, err)
	}
	for why, req := range map[string]ReplayRequest{
		"is not an LSN":       {From: "100"},
		"--to-lsn":            {From: "0/100", To: "0/"},
		"0/FF is older":       {From: "0/FF"},
		"2h0m0s ago is older": {Since: 2 * time.Hour},
		"0/201 is in the fut": {From: "0/201"},
		"1/0 is in the fut":   {From: "0/100", To: "1/0"},
		"before the start":    {From: "0/180", To: "0/170"},
		"give either":         {},
		"above zero":          {Since: -time.Second},
	} {
		_, err := kept.choose(req)
		for _, text := range []string{why, "0/100 to 0/200", "repair invalidate", "repair patrol"} {
			if err == nil || !strings.Contains(err.Error(), text) {
				t.Errorf("%+v: %v lacks %q", req, err, text)
			}
		}
	}
}
