package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/decoder"
	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// contestedFor is how recently a checkpoint must have moved for its worker to count as alive.
const contestedFor = 2500 * time.Millisecond

// history is what both servers say of the past.
type history struct {
	shards []store.Progress
	source string
	// end is the end of PostgreSQL's WAL.
	end xact.LSN
	// broken says why a new epoch must start, if one must.
	broken string
}

func (s *session) examine(ctx context.Context) (h history, err error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	// Redis first: a checkpoint read later could be ahead of the WAL's end for no fault at all.
	if h.shards, err = s.Store.Progress(ctx); err != nil {
		return h, err
	}
	if conflicts, err := deployment.Conflicts(ctx, s.Pool, s.Config, h.shards); err != nil {
		return h, err
	} else if len(conflicts) > 0 {
		return h, conflicts
	}
	if s.incarnation, err = deployment.Incarnation(ctx, s.Pool, s.Config.Redis.Prefix); err != nil {
		return h, err
	}
	if s.conn == nil {
		err = s.Pool.QueryRow(ctx, `
			SELECT 'poll ' || (pg_control_system()).system_identifier, poll_to::text FROM fencepost.deployments WHERE prefix = $1`,
			s.Config.Redis.Prefix).Scan(&h.source, &h.end)
	} else {
		err = s.examineSlot(ctx, &h)
	}
	if err != nil {
		return h, err
	}
	h.broken = brokenBy(s.deployment, s.slot, h)

	// A copy of the database, or a deposed primary, looks like a restore until its twin is seen at work.
	for _, p := range h.shards {
		if (h.broken != "" || p.Incarnation != s.incarnation) && p.Owner != s.lastOwner && p.Idle() < contestedFor {
			return h, fmt.Errorf("%s moved the checkpoint of Redis prefix %q just now, from another history of this database; "+
				"if this is a copy of that database, give it its own redis.prefix", p.Leader, s.Config.Redis.Prefix)
		}
	}
	return h, nil
}

func (s *session) examineSlot(ctx context.Context, h *history) (err error) {
	name := s.Config.Postgres.Slot
	if s.slot, err = decoder.ReadSlot(ctx, s.Pool, name); err != nil {
		return err
	}
	if s.slot.Foreign {
		return catalog.Findings{{
			Subject: "postgres", Problem: "slot " + name + " belongs to another database or plugin", Fix: "set postgres.slot to another name",
		}}
	}
	if s.slot.ActivePID != 0 {
		return fmt.Errorf("%w: backend %d streams from %s; taking over when it stops", decoder.ErrSlotBusy, s.slot.ActivePID, name)
	}
	system, end, err := s.conn.Identify(ctx)
	h.source, h.end = "wal "+system+s.publications, end
	return err
}

// brokenBy says why d's epoch cannot go on, or nothing if it can.
func brokenBy(d *registry.Deployment, slot decoder.Slot, h history) string {
	switch {
	case d.Epoch == 0:
		return "first start"
	case d.Source == "":
		return "the WAL differed from what had been applied, or an earlier recovery was cut short"
	case d.Source != h.source:
		return "the database cluster, a publication or outbox.mode has changed"
	case !d.Polls() && !slot.Exists:
		return "the slot is gone; it was dropped, or PostgreSQL failed over or was restored"
	case !d.Polls() && slot.Lost:
		return "the slot was invalidated, most likely by max_slot_wal_keep_size"
	case slot.Confirmed > h.end || slices.ContainsFunc(h.shards, func(p store.Progress) bool { return p.Epoch == d.EpochID && p.Position.LSN > h.end }):
		return "the checkpoint is past the end of the WAL; PostgreSQL was restored or failed over"
	}
	return ""
}

// newEpoch replaces the slot, and carries the outbox over. The shards are reset when they are claimed.
func (s *session) newEpoch(ctx context.Context, h history) (err error) {
	old := s.deployment
	if old.Epoch > 0 {
		s.Log.Warn("the history is broken; starting a new one", zap.String("reason", h.broken))
	}
	if err := deployment.EndEpoch(ctx, s.Pool, old.Prefix); err != nil {
		return err
	}
	e := deployment.Epoch{Source: h.source}
	if !slices.ContainsFunc(h.shards, func(p store.Progress) bool { return p.Epoch != old.EpochID }) {
		e.Held = slices.MinFunc(h.shards, func(a, b store.Progress) int { return a.Position.Compare(b.Position) }).Position
	}
	if s.conn == nil {
		e.Start, err = xact.InsertLSN(ctx, s.Pool)
	} else if err = s.dropSlots(ctx); err == nil {
		e.Start, e.Snapshot, err = s.createSlot(ctx)
		s.slot = decoder.Slot{Exists: true, Confirmed: e.Start}
	}
	if err != nil {
		return err
	}
	if err := deployment.StartEpoch(ctx, s.Pool, old, e); err != nil {
		return err
	}
	if s.deployment, err = registry.Load(ctx, s.Pool, old.Prefix); err != nil || old.Epoch == 0 || s.conn == nil {
		return err
	}
	return s.reportGap(ctx, max(e.Held.LSN, old.Start), e.Start, h.broken)
}

func (s *session) dropSlots(ctx context.Context) error {
	return errors.Join(
		decoder.DropSlot(ctx, s.Pool, s.Config.Postgres.Slot),
		decoder.DropSlot(ctx, s.Pool, s.Config.Postgres.ReplaySlot()))
}

func (s *session) createSlot(ctx context.Context) (xact.LSN, string, error) {
	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, done := context.WithCancel(ctx)
	defer done()
	pid := s.conn.PID()
	watching.Go(func() {
		for wait.For(ctx, time.Second); ctx.Err() == nil; wait.For(ctx, 5*time.Second) {
			if blockers, err := decoder.Blockers(ctx, s.Pool, pid); err == nil && len(blockers) > 0 {
				s.Log.Warn("creating the slot waits for open write transactions to end", zap.Strings("waiting_for", blockers))
				s.health.become(Starting, fmt.Errorf("creating the slot waits for %s", blockers[0]))
			}
		}
	})
	return s.conn.CreateSlot(ctx, s.Config.Postgres.Slot)
}

func (s *session) reportGap(ctx context.Context, from, to xact.LSN, reason string) error {
	s.metrics.gaps.Inc()
	s.Log.Error("gap: this WAL is gone. Fenced caches are reset and Fencepost's outbox is redelivered as far as it is retained; "+
		"its row entries, rule deletes and other outboxes are not",
		zap.Stringer("from_lsn", from), zap.Stringer("to_lsn", to), zap.String("reason", reason))
	return deployment.RecordGap(ctx, s.Pool, s.deployment.Prefix, from, to, reason)
}
