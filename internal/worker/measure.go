package worker

import (
	"context"
	"errors"
	"math"
	"time"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/pipeline"
	"github.com/fencepost-cdc/fencepost/internal/registry"
)

// observe accounts for an applied batch.
func (s *session) observe(a pipeline.Applied) {
	m, changes := s.metrics, a.Work.Changes
	// A lookup by label costs more than the rest of a change's accounting, so runs share one.
	for start, i := 0, 1; i <= len(changes); i++ {
		if first := &changes[start]; i == len(changes) || changes[i].Domain != first.Domain || changes[i].Op != first.Op {
			m.changes.WithLabelValues(first.Domain, string(first.Op)).Add(float64(i - start))
			start = i
		}
	}
	m.events.Add(float64(len(a.Work.Events)))
	m.apply.Observe(a.Took.Seconds())
	if a.Heartbeat {
		s.health.beat(time.Now())
	}
	if !a.CommitTime.IsZero() && (a.Heartbeat || a.Work.Len() > 0) {
		s.lag.applied(a.CommitTime)
	}
	for _, bad := range a.Work.BadRows {
		m.badRows.WithLabelValues(bad.Domain).Inc()
		s.journal.report("rows of "+bad.Domain, "invalidated more widely than one key and version", errors.New(bad.Reason))
	}
	for _, row := range a.Work.Parked {
		s.Log.Warn("parked an outbox row; see `repair outbox list`",
			zap.String("source", row.Source), zap.String("reason", row.Reason), zap.Stringer("lsn", row.At.LSN))
	}
	if len(changes) > 0 {
		s.Log.Debug("applied", zap.Int("changes", len(changes)),
			zap.Stringer("first_lsn", changes[0].At.LSN), zap.Stringer("last_lsn", changes[len(changes)-1].At.LSN))
	}
}

// measure runs in every role, and with Redis down: that is when retained WAL grows.
func (w *Worker) measure(ctx context.Context) error {
	d, err := registry.Load(ctx, w.Pool, w.Config.Redis.Prefix)
	if errors.Is(err, registry.ErrNotSetUp) {
		return nil
	}
	if err != nil {
		return err
	}
	for _, configured := range w.Config.Domains {
		domain := d.Domains[configured.Name]
		w.metrics.domainOpen.WithLabelValues(configured.Name).Set(oneIf(domain != nil && domain.Problem == ""))
		w.metrics.badRows.WithLabelValues(configured.Name)
	}
	for _, name := range []string{w.Config.Postgres.Slot, w.Config.Postgres.ReplaySlot()} {
		slot, err := decoder.ReadSlot(ctx, w.Pool, name)
		if err != nil {
			return err
		}
		w.measureSlot(name, slot)
	}
	waiting, parked, err := delivery.Backlog(ctx, w.Pool, d.Prefix)
	if err != nil {
		return err
	}
	w.metrics.backlog.Set(float64(waiting))
	w.metrics.parked.Set(float64(parked))
	tasks, err := w.runner.Backlog(ctx)
	w.metrics.ruleTasks.Set(float64(tasks))
	return err
}

func (w *Worker) measureSlot(name string, slot decoder.Slot) {
	if !slot.Exists {
		w.metrics.retained.DeleteLabelValues(name)
		w.metrics.headroom.DeleteLabelValues(name)
		return
	}
	headroom := math.Inf(1)
	if slot.Headroom != nil {
		headroom = float64(*slot.Headroom)
	}
	// A slot that is still being created has no position yet, and also reads as lost.
	if slot.Lost && slot.ActivePID == 0 {
		headroom = 0
	}
	w.metrics.retained.WithLabelValues(name).Set(float64(slot.Retained))
	w.metrics.headroom.WithLabelValues(name).Set(headroom)
	if name != w.Config.Postgres.Slot {
		return
	}
	w.metrics.lagBytes.Set(float64(slot.Lag))
	if slot.Endangered() {
		w.journal.report("wal", "the slot retains a lot of WAL",
			errors.New("it has used over half of max_slot_wal_keep_size, or 1 GiB with no such cap; get the worker streaming, end old transactions, or run `cdcworker teardown`"),
			zap.Int64("retained_bytes", slot.Retained), zap.Int64p("headroom_bytes", slot.Headroom))
	}
}
