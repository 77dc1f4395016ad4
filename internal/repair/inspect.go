package repair

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// Inspection is one key's fence beside its row. The two are read one after the other.
type Inspection struct {
	Domain   string `json:"domain"`
	Key      string `json:"key"`
	RedisKey string `json:"redis_key"`
	// Fence is nil if there is none, or if it is below a floor and holds no reservation.
	Fence *FenceState `json:"fence"`
	// RowExists is nil if there is no table to look in.
	RowExists *bool    `json:"row_exists"`
	DBVersion *int64   `json:"db_version"`
	Relation  Relation `json:"relation"`
	// NotCheckable says why there is no version to compare.
	NotCheckable string `json:"not_checkable,omitempty"`
}

// FenceState is a fence as operators see it.
type FenceState struct {
	Version    *int64   `json:"version"`
	Generation string   `json:"generation"`
	Deleted    bool     `json:"deleted"`
	Pending    *Pending `json:"pending"`
}

// Pending is a reservation without its token, which would let whoever reads it end it.
type Pending struct {
	Version *int64 `json:"version"`
	// XID is zero if the writer recorded none.
	XID      uint64    `json:"xid"`
	Deadline time.Time `json:"deadline"`
}

func describePending(p store.Reservation) Pending {
	return Pending{Version: nullable(p.Version), XID: p.XID, Deadline: p.Deadline.UTC()}
}

func nullable(v store.Version) *int64 {
	if !v.Valid {
		return nil
	}
	return &v.N
}

// Inspect reads the fence and the row of one key. It changes nothing.
func (r *Repairer) Inspect(ctx context.Context, domain string, parts ...string) (Inspection, error) {
	d, err := r.domain(ctx, domain)
	if err != nil {
		return Inspection{}, err
	}
	key, err := r.keyText(ctx, d, parts)
	if err != nil {
		return Inspection{}, err
	}
	ref := r.store.Ref(d.Name, key)
	readings, err := r.store.Inspect(ctx, []keys.Ref{ref})
	if err != nil {
		return Inspection{}, err
	}
	f := readings[0].Fence
	found := Inspection{Domain: d.Name, Key: key, RedisKey: ref.Name, Relation: notCheckable, NotCheckable: uncheckable(d)}
	if f.Generation != 0 || f.Pending != nil {
		found.Fence = &FenceState{Version: nullable(f.Version), Generation: strconv.FormatInt(f.Generation, 10), Deleted: f.Deleted}
		if f.Pending != nil {
			found.Fence.Pending = new(describePending(*f.Pending))
		}
	}
	if !d.HasTable() || d.Problem != "" {
		return found, nil
	}
	rows, _, err := d.Rows(ctx, r.pool, []string{key})
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == "42501" {
		// The worker's role needs no right to read a table whose domain has no version.
		found.NotCheckable = cmp.Or(found.NotCheckable, "the row cannot be read: "+pgErr.Message+"; `cdcworker check` prints the fix")
		return found, nil
	}
	if err != nil {
		return Inspection{}, err
	}
	found.RowExists, found.DBVersion = &rows[0].Exists, rows[0].Version
	if d.Versioned() {
		if found.Relation = relate(f, rows[0]); found.Relation == notCheckable {
			found.NotCheckable = "the row's version is NULL"
		}
	}
	return found, nil
}
