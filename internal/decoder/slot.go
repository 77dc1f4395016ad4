package decoder

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// Slot is a row of pg_replication_slots.
type Slot struct {
	Exists bool
	// Foreign means that it is not a pgoutput slot of this database, so someone else's.
	Foreign bool
	// Lost means that the server has removed what the slot needs.
	Lost bool
	// ActivePID is zero if no one is streaming.
	ActivePID int32
	// Confirmed is where streaming starts at the earliest.
	Confirmed xact.LSN
	// Retained is how much WAL the slot keeps, and Lag how much of it is not confirmed.
	Retained, Lag int64
	// Headroom is how much more WAL may be written before the slot is lost; nil if there is no cap.
	Headroom *int64
}

// ReadSlot looks a slot up.
func ReadSlot(ctx context.Context, db xact.Querier, name string) (Slot, error) {
	s := Slot{Exists: true}
	err := db.QueryRow(ctx, `
		SELECT plugin IS DISTINCT FROM 'pgoutput' OR database IS DISTINCT FROM current_database(),
		       coalesce(wal_status = 'lost', true) OR confirmed_flush_lsn IS NULL
		           OR to_jsonb(s) ->> 'invalidation_reason' IS NOT NULL,
		       coalesce(active_pid, 0), confirmed_flush_lsn::text,
		       coalesce(greatest(pg_current_wal_lsn() - restart_lsn, 0), 0)::int8,
		       coalesce(greatest(pg_current_wal_lsn() - confirmed_flush_lsn, 0), 0)::int8, safe_wal_size
		FROM pg_replication_slots s WHERE slot_name = $1`, name).
		Scan(&s.Foreign, &s.Lost, &s.ActivePID, &s.Confirmed, &s.Retained, &s.Lag, &s.Headroom)
	if errors.Is(err, pgx.ErrNoRows) {
		return Slot{}, nil
	}
	if err != nil {
		return Slot{}, fmt.Errorf("read slot %s: %w", name, err)
	}
	return s, nil
}

// Usable reports whether the slot can be streamed from.
func (s Slot) Usable() bool { return s.Exists && !s.Foreign && !s.Lost }

// DropSlot removes a slot if it exists. It fails with ErrSlotBusy while someone streams from it.
func DropSlot(ctx context.Context, db xact.Querier, name string) error {
	rows, _ := db.Query(ctx, `
		SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots
		WHERE slot_name = $1 AND database = current_database() AND plugin = 'pgoutput'`, name)
	rows.Close()
	if err := rows.Err(); err != nil {
		return fmt.Errorf("drop slot %s: %w", name, busy(err))
	}
	return nil
}

// CreateSlot waits for open write transactions to end, then returns where the slot starts and a
// snapshot of that moment, which can be imported until the next use of c.
// From PostgreSQL 17 on it is a failover slot.
func (c *Conn) CreateSlot(ctx context.Context, name string) (start xact.LSN, snapshot string, err error) {
	options := "EXPORT_SNAPSHOT"
	version := c.pg.ParameterStatus("server_version")
	if major, _ := strconv.Atoi(version[:len(version)-len(strings.TrimLeft(version, "0123456789"))]); major >= 17 {
		options = "(SNAPSHOT 'export', FAILOVER true)"
	}
	created, err := pglogrepl.ParseCreateReplicationSlot(c.pg.Exec(ctx,
		"CREATE_REPLICATION_SLOT "+pgx.Identifier{name}.Sanitize()+" LOGICAL pgoutput "+options))
	if err != nil {
		return 0, "", fmt.Errorf("create slot %s: %w", name, err)
	}
	start, err = xact.ParseLSN(created.ConsistentPoint)
	return start, created.SnapshotName, err
}

// CopySlot makes a temporary copy of a slot, which disappears with this connection however it ends.
// It returns the copy's name and the first position that it can stream.
func (c *Conn) CopySlot(ctx context.Context, source string) (name string, start xact.LSN, err error) {
	name = fmt.Sprintf("%.50s_%d", source, c.PID())
	text, err := c.value(ctx, fmt.Sprintf("SELECT lsn FROM pg_copy_logical_replication_slot(%s, %s, true)", literal(source), literal(name)))
	if err != nil {
		return "", 0, fmt.Errorf("copy slot %s: %w", source, err)
	}
	start, err = xact.ParseLSN(text)
	return name, start, err
}

// Blockers describes the transactions that the server process pid is waiting for.
func Blockers(ctx context.Context, db xact.Querier, pid uint32) ([]string, error) {
	rows, _ := db.Query(ctx, `
		SELECT CASE WHEN b = 0 THEN 'a prepared transaction (see pg_prepared_xacts)'
		            ELSE format('backend %s (user %s, application %L, open since %s)', b, a.usename, a.application_name,
		                        coalesce(a.xact_start::text, 'unknown')) END
		FROM unnest(pg_blocking_pids($1::int8::int4)) b LEFT JOIN pg_stat_activity a ON a.pid = b`, int64(pid))
	return pgx.CollectRows(rows, pgx.RowTo[string])
}

// WouldBeSynchronous reports whether a value of synchronous_standby_names matches a replication
// connection of ours. Commits would then wait for the worker, while it waits to see them.
func WouldBeSynchronous(standbyNames string) bool {
	for name := range strings.FieldsFuncSeq(standbyNames, func(r rune) bool { return strings.ContainsRune(`(), "`+"\t\n", r) }) {
		if name == "*" || strings.EqualFold(name, ApplicationName) {
			return true
		}
	}
	return false
}

// Endangered reports that the slot has used over half of max_slot_wal_keep_size, or retains 1 GiB with no such cap.
func (s Slot) Endangered() bool {
	if s.Headroom == nil {
		return s.Retained > 1<<30
	}
	return *s.Headroom < s.Retained
}
