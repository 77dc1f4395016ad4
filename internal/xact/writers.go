package xact

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
)

// Writers is the set of open transactions that may hold a reservation. Each marks itself
// with an advisory lock in fencepost.enlist(), so unrelated transactions are never waited for.
type Writers []int64

// OpenWriters lists the fenced writers of the current database.
func OpenWriters(ctx context.Context, db Querier) (Writers, error) {
	rows, _ := db.Query(ctx, `
		SELECT objid::int8 FROM pg_locks
		WHERE locktype = 'advisory' AND classid = 1178947139 AND objsubid = 2
		  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`)
	marks, err := pgx.CollectRows(rows, pgx.RowTo[int64])
	if err != nil {
		return nil, fmt.Errorf("list open fenced writers: %w", err)
	}
	return marks, nil
}

// Has reports whether xid is among the writers. A mark holds the low 31 bits of its xid.
func (w Writers) Has(xid uint64) bool { return slices.Contains(w, int64(xid&0x7fffffff)) }

// Among returns the writers that are also in now.
func (w Writers) Among(now Writers) Writers {
	return slices.DeleteFunc(slices.Clone(w), func(mark int64) bool { return !slices.Contains(now, mark) })
}
