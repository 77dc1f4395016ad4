package repair

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

func (r *Repairer) keepsHistory() bool {
	return r.cfg.Replay.Window > 0 && r.cfg.Outbox.Mode != config.OutboxPoll
}

// Trail makes one pass at keeping the trailing slot replay.window behind the live one, within
// replay.max_wal. It creates the slot if it is missing or lost, and drops it if replay is off.
// It needs no Redis, and takes no lock: two passes at once only find the slot busy.
func (r *Repairer) Trail(ctx context.Context) error {
	err := r.trail(ctx)
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		switch pgErr.Code {
		case "55006", "42710": // in use, or made meanwhile
			return nil
		case "53400":
			return fmt.Errorf("keep slot %s: %w; raise max_replication_slots, or set replay.window to 0", r.cfg.Postgres.ReplaySlot(), err)
		}
	}
	if err != nil {
		return fmt.Errorf("keep slot %s: %w", r.cfg.Postgres.ReplaySlot(), err)
	}
	return nil
}

func (r *Repairer) trail(ctx context.Context) error {
	if !r.keepsHistory() {
		return r.dropTrail(ctx)
	}
	slots, err := r.readSlots(ctx)
	switch {
	case err != nil:
		return err
	case slots.trailing.Foreign:
		return errors.New("the name is taken by a slot of another database or plugin; choose another postgres.slot")
	case !slots.live.Usable():
		// The worker is about to start a new epoch, with nothing to replay.
		return r.dropTrail(ctx)
	case !slots.trailing.Usable():
		if slots.trailing.Exists {
			r.log.Warn("the trailing slot was lost, so earlier changes cannot be replayed; keep replay.max_wal below max_slot_wal_keep_size")
		}
		return r.restartTrail(ctx)
	}
	if err := r.mark(ctx); err != nil {
		return err
	}
	var aged xact.LSN
	err = r.pool.QueryRow(ctx, `
		SELECT max(lsn)::text FROM fencepost.replay_marks WHERE prefix = $1 AND at <= now() - make_interval(secs => $2)`,
		r.prefix, r.cfg.Replay.Window.Seconds()).Scan(&aged)
	if err != nil {
		return err
	}
	if slots, err = r.moveTrail(ctx, slots, aged); err != nil {
		return err
	}
	// A slot frees WAL only up to certain records, so it may have to give up more than the excess.
	for quarters := int64(3); slots.excessive(r.cfg.Replay.MaxWAL); quarters-- {
		if quarters < 0 {
			return r.restartTrail(ctx)
		}
		end := slots.live.Confirmed + xact.LSN(slots.live.Lag)
		if slots, err = r.moveTrail(ctx, slots, end-min(end, xact.LSN(int64(r.cfg.Replay.MaxWAL)/4*quarters))); err != nil {
			return err
		}
	}
	_, err = r.pool.Exec(ctx, `DELETE FROM fencepost.replay_marks WHERE prefix = $1 AND lsn < $2::text::pg_lsn`, r.prefix, slots.trailing.Confirmed.String())
	return err
}

type slotPair struct{ trailing, live decoder.Slot }

// readSlots reads the live slot last, so that WAL written in between never counts against the trailing one.
func (r *Repairer) readSlots(ctx context.Context) (slots slotPair, err error) {
	if slots.trailing, err = decoder.ReadSlot(ctx, r.pool, r.cfg.Postgres.ReplaySlot()); err == nil {
		slots.live, err = decoder.ReadSlot(ctx, r.pool, r.cfg.Postgres.Slot)
	}
	return slots, err
}

// excessive reports whether the trailing slot keeps too much WAL. What the live slot keeps, it cannot free.
func (s slotPair) excessive(limit config.Size) bool {
	return s.trailing.Retained > max(int64(limit), s.live.Retained)
}

// trailUrgent reports whether the trailing slot cannot wait for its next regular pass.
func (r *Repairer) trailUrgent(ctx context.Context) (bool, error) {
	slots, err := r.readSlots(ctx)
	return slots.live.Usable() && (!slots.trailing.Usable() || slots.excessive(r.cfg.Replay.MaxWAL)), err
}

// trailEvery is how far the slot may overshoot the window.
func (r *Repairer) trailEvery() time.Duration {
	return min(max(r.cfg.Replay.Window/10, time.Second), 30*time.Second)
}

// moveTrail never passes the live slot: the worker redelivers from here after Redis loses data.
func (r *Repairer) moveTrail(ctx context.Context, slots slotPair, to xact.LSN) (slotPair, error) {
	if to = min(to, slots.live.Confirmed); to <= slots.trailing.Confirmed {
		return slots, nil
	}
	// One call frees WAL only up to the first restart point past the old position. A second frees the rest.
	for range 2 {
		if _, err := r.pool.Exec(ctx, `SELECT pg_replication_slot_advance($1, $2::text::pg_lsn)`, r.cfg.Postgres.ReplaySlot(), to.String()); err != nil {
			return slots, err
		}
	}
	return r.readSlots(ctx)
}

// mark notes where the WAL is. The clock is read second, so every commit from that time on is at or past the LSN.
func (r *Repairer) mark(ctx context.Context) error {
	_, err := r.pool.Exec(ctx, `
		INSERT INTO fencepost.replay_marks (prefix, lsn, at)
		SELECT $1, lsn, clock_timestamp() FROM pg_current_wal_lsn() lsn ON CONFLICT DO NOTHING`, r.prefix)
	return err
}

func (r *Repairer) restartTrail(ctx context.Context) error {
	if err := r.dropTrail(ctx); err != nil {
		return err
	}
	// Unlike creating a slot, copying one waits for no open transaction.
	_, err := r.pool.Exec(ctx, `SELECT pg_copy_logical_replication_slot($1, $2, false)`, r.cfg.Postgres.Slot, r.cfg.Postgres.ReplaySlot())
	if err != nil {
		return err
	}
	r.log.Info("the trailing slot starts at the live one", zap.String("slot", r.cfg.Postgres.ReplaySlot()))
	return r.mark(ctx)
}

func (r *Repairer) dropTrail(ctx context.Context) error {
	if err := decoder.DropSlot(ctx, r.pool, r.cfg.Postgres.ReplaySlot()); err != nil {
		return err
	}
	_, err := r.pool.Exec(ctx, `DELETE FROM fencepost.replay_marks WHERE prefix = $1`, r.prefix)
	return err
}
