package worker

import (
	"context"
	"fmt"
	"slices"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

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
	if h.shards, err = s.shardsWithoutConflict(ctx); err != nil {
		return h, err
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
		if (h.broken != "" || p.Incarnation != s.incarnation) && p.Owner != s.lastOwner && p.Idle() < registry.AliveWithin {
			return h, fmt.Errorf("%s moved the checkpoint of Redis prefix %q just now, in another history of this database; "+
				"waiting for that to stop. If this is a copy of that database, give it its own redis.prefix", p.Leader, s.Config.Redis.Prefix)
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
		return "the WAL differed from what had been applied or lacked a publication, or an earlier recovery was cut short"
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
