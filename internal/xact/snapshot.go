package xact

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
)

// Querier is a pool, a connection or a transaction.
type Querier interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
	SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults
}

// Snapshot says which transactions had ended at one moment. The zero Snapshot has seen none end.
type Snapshot struct {
	// Max is the first xid that had not ended.
	Max uint64
	// Open lists the xids below Max that were still running.
	Open []uint64
}

// ParseSnapshot reads the text of a pg_snapshot.
func ParseSnapshot(s string) (Snapshot, error) {
	fields := strings.Split(s, ":")
	if len(fields) != 3 {
		return Snapshot{}, fmt.Errorf("%.60q is not a snapshot", s)
	}
	var snap Snapshot
	var err error
	if snap.Max, err = strconv.ParseUint(fields[1], 10, 64); err != nil {
		return Snapshot{}, fmt.Errorf("snapshot: %w", err)
	}
	for text := range strings.FieldsFuncSeq(fields[2], func(r rune) bool { return r == ',' }) {
		xid, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			return Snapshot{}, fmt.Errorf("snapshot: %w", err)
		}
		snap.Open = append(snap.Open, xid)
	}
	return snap, nil
}

// CurrentSnapshot takes a snapshot now.
func CurrentSnapshot(ctx context.Context, db Querier) (Snapshot, error) {
	var text string
	if err := db.QueryRow(ctx, `SELECT pg_current_snapshot()::text`).Scan(&text); err != nil {
		return Snapshot{}, fmt.Errorf("take a snapshot: %w", err)
	}
	return ParseSnapshot(text)
}

// Ended is pg_visible_in_snapshot: xid had committed or rolled back.
func (s Snapshot) Ended(xid uint64) bool { return xid < s.Max && !slices.Contains(s.Open, xid) }

// Visible is Ended for the 32-bit xids of the replication stream, which wrap around.
func (s Snapshot) Visible(xid uint32) bool {
	behind := uint64(uint32(s.Max&0xffffffff) - xid)
	return behind < 1<<31 && behind <= s.Max && s.Ended(s.Max-behind)
}

// InsertLSN is a position past every commit so far, flushed or not.
func InsertLSN(ctx context.Context, db Querier) (LSN, error) {
	var lsn LSN
	if err := db.QueryRow(ctx, `SELECT pg_current_wal_insert_lsn()::text`).Scan(&lsn); err != nil {
		return 0, fmt.Errorf("read the WAL position: %w", err)
	}
	return lsn, nil
}
