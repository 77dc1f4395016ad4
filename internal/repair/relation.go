package repair

import (
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// Relation says how a fence stands to its row.
type Relation string

const (
	equal           Relation = "equal"
	missingFence    Relation = "missing_fence"
	fenceBehind     Relation = "fence_behind_db"
	fenceAhead      Relation = "fence_ahead_db"
	pendingAhead    Relation = "pending_ahead_db"
	pendingObserved Relation = "pending_observed_in_db"
	rowMissing      Relation = "row_missing"
	// notCheckable stands in where there is no version to compare.
	notCheckable Relation = "not_checkable"
)

// Relations lists the relations in the order that reports show them.
func Relations() []Relation {
	return []Relation{equal, missingFence, fenceBehind, fenceAhead, pendingAhead, pendingObserved, rowMissing}
}

// relate compares a fence with its row. Read at different moments, they may differ for no fault.
func relate(f store.Fence, row registry.Row) Relation {
	switch {
	case f.Pending != nil && reached(*f.Pending, row):
		return pendingObserved
	case f.Pending != nil:
		return pendingAhead
	case row.Exists && row.Version == nil:
		return notCheckable
	case f.Deleted && row.Exists:
		return fenceBehind
	case f.Deleted:
		return equal
	case !f.Version.Valid:
		return missingFence
	case !row.Exists:
		return rowMissing
	case f.Version.N < *row.Version:
		return fenceBehind
	case f.Version.N > *row.Version:
		return fenceAhead
	}
	return equal
}

// wrong reports whether the relation is drift, should it last.
func (r Relation) wrong() bool { return r == fenceBehind || r == fenceAhead || r == rowMissing }

// reserved reports whether the relation is that of a reservation, which is drift only if its writer is gone.
func (r Relation) reserved() bool { return r == pendingAhead || r == pendingObserved }

// gap is the distance between a fence's version and its row's. Unsigned, it holds that of any two int64s.
func gap(f store.Fence, row registry.Row) uint64 {
	if !f.Version.Valid || row.Version == nil {
		return 0
	}
	return uint64(max(f.Version.N, *row.Version)) - uint64(min(f.Version.N, *row.Version))
}

// uncheckable says why a domain's fences cannot be compared with rows, or nothing if they can.
func uncheckable(d *registry.Domain) string {
	switch {
	case d.Problem != "":
		return "it is closed, so its reads go to PostgreSQL: " + d.Problem
	case !d.HasTable():
		return "it has no table to compare with"
	case !d.Versioned():
		return "it has no version column, so a missed change leaves no trace"
	}
	return ""
}
