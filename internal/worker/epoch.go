package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// newEpoch replaces the slot, and carries the outbox over. The shards are reset when they are claimed.
func (s *session) newEpoch(ctx context.Context, h history) error {
	old, oldSlot := s.deployment, s.slot
	if old.Epoch > 0 {
		s.Log.Warn("the history is broken; starting a new one", zap.String("reason", h.broken))
	}
	e := deployment.Epoch{Source: h.source}
	if !slices.ContainsFunc(h.shards, func(p store.Progress) bool { return p.Epoch != old.EpochID }) {
		e.Held = slices.MinFunc(h.shards, func(a, b store.Progress) int { return a.Position.Compare(b.Position) }).Position
	}
	err := within(ctx, checkTimeout, func(ctx context.Context) (err error) {
		if leads, err := s.leads(ctx); err != nil || !leads {
			return errors.Join(err, errors.New("cannot start a new epoch without the lead"))
		}
		if err := deployment.EndEpoch(ctx, s.Pool, old.Prefix); err != nil {
			return err
		}
		if s.conn != nil {
			return s.dropSlots(ctx)
		}
		e.Start, err = xact.InsertLSN(ctx, s.Pool)
		return err
	})
	if err == nil && s.conn != nil {
		e.Start, e.Snapshot, err = s.createSlot(ctx)
		s.slot = decoder.Slot{Exists: true, Confirmed: e.Start}
	}
	// The gap goes on record first: once the epoch has started, nothing would tell of it after a crash.
	if err == nil && s.conn != nil && old.Epoch > 0 {
		err = s.reportGap(ctx, gapStart(old, oldSlot, e), e.Start, h.broken)
	}
	if err != nil {
		return err
	}
	return within(ctx, bulkTimeout, func(ctx context.Context) (err error) {
		if err = deployment.StartEpoch(ctx, s.Pool, old, e); err == nil {
			s.deployment, err = registry.Load(ctx, s.Pool, old.Prefix)
		}
		return err
	})
}

// gapStart is where delivery stopped being certain. After a restore, Redis's position belongs to a
// history that is gone, and only the slot's can be believed.
func gapStart(old *registry.Deployment, oldSlot decoder.Slot, e deployment.Epoch) xact.LSN {
	from := e.Held.LSN
	if oldSlot.Confirmed != 0 {
		from = min(from, oldSlot.Confirmed)
	}
	// PostgreSQL 18 streams on without a dropped publication, and nothing tells since when.
	if from > e.Start || (old.Source != "" && old.Source != e.Source) {
		from = 0
	}
	return min(max(from, old.Start), e.Start)
}

func (s *session) dropSlots(ctx context.Context) error {
	// A live slot that is in use has a leader, who also needs the other one.
	if err := decoder.DropSlot(ctx, s.Pool, s.Config.Postgres.Slot); err != nil {
		return err
	}
	return decoder.DropSlot(ctx, s.Pool, s.Config.Postgres.ReplaySlot())
}

// createSlot waits for as long as PostgreSQL shows what it is waiting for.
func (s *session) createSlot(ctx context.Context) (start xact.LSN, snapshot string, err error) {
	err = whileAlive(ctx, 2*checkTimeout, func(ctx context.Context, alive func()) (err error) {
		var watching sync.WaitGroup
		defer watching.Wait()
		ctx, done := context.WithCancel(ctx)
		defer done()
		watching.Go(func() {
			for wait.For(ctx, time.Second); ctx.Err() == nil; wait.For(ctx, 5*time.Second) {
				if blockers, err := decoder.Blockers(ctx, s.Pool, s.pid); err == nil && len(blockers) > 0 {
					alive()
					s.Log.Warn("creating the slot waits for open write transactions to end", zap.Strings("waiting_for", blockers))
					s.health.become(Starting, fmt.Errorf("creating the slot waits for %s", blockers[0]))
				}
			}
		})
		start, snapshot, err = s.conn.CreateSlot(ctx, s.Config.Postgres.Slot)
		return err
	})
	return start, snapshot, err
}
