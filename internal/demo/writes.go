package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/sandbox"
	"github.com/fencepost-cdc/fencepost/outbox"
	"github.com/fencepost-cdc/fencepost/streams"
)

func (s *stage) plainUpdate(ctx context.Context) error {
	if err := cmp.Or(s.read(ctx, "Lobby", fromPostgres), s.read(ctx, "Lobby", fromCache)); err != nil {
		return err
	}
	const update = `UPDATE rooms SET name = 'Cinema' WHERE id = 1`
	s.say("%s; -- no client library, no version bump", update)
	sent := time.Now()
	if _, err := s.Pool.Exec(ctx, update); err != nil {
		return err
	}
	inv, err := s.next(ctx, func(inv streams.Invalidation) bool { return inv.Op == streams.Update })
	if err != nil {
		return err
	}
	s.say("%s after it was sent, a subscriber has: %s of %s %s, committed at %s.",
		time.Since(sent).Round(10*time.Microsecond), inv.Op, inv.Domain, inv.Key[0], inv.LSN)
	s.firstLSN = inv.LSN
	return s.read(ctx, "Cinema", fromPostgres)
}

func (s *stage) diedAfterCommit(ctx context.Context) error {
	if err := s.abandon(ctx, "Theatre", "commits", pgx.Tx.Commit, "pending_observed_in_db"); err != nil {
		return err
	}
	s.say("The worker resumes, and finalizes the reservation.")
	return cmp.Or(s.settled(ctx), s.read(ctx, "Theatre", fromPostgres))
}

func (s *stage) diedAfterRollback(ctx context.Context) error {
	if err := s.abandon(ctx, "Never", "rolls back", pgx.Tx.Rollback, "pending_ahead_db"); err != nil {
		return err
	}
	s.say("The worker resumes. Its sweeper sees that the transaction is over, and expires the reservation.")
	return cmp.Or(s.settled(ctx), s.read(ctx, "Theatre", fromCache))
}

// abandon renames room 1 under a reservation and ends the transaction, but never tells the Writer.
// The worker is paused meanwhile, or it would clear up before anyone could look.
func (s *stage) abandon(ctx context.Context, name, verb string, end func(pgx.Tx, context.Context) error, want repair.Relation) error {
	if err := s.worker.Signal(syscall.SIGSTOP); err != nil {
		return err
	}
	tx, err := s.Pool.Begin(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback(ctx) }()
	version, err := s.coordinator.Begin(tx).Reserve(ctx, fence.KeyOf("room", 1))
	if err != nil {
		return err
	}
	if _, err := tx.Exec(ctx, `UPDATE rooms SET name = $1, version = $2 WHERE id = 1`, name, version); err != nil {
		return err
	}
	if err := end(tx, ctx); err != nil {
		return err
	}
	s.say("With the worker paused, a writer reserves version %d, writes %q, %s and is gone.", version, name, verb)
	if err := s.show(ctx, want); err != nil {
		return err
	}
	return s.worker.Signal(syscall.SIGCONT)
}

// settled waits until the reservation has ended. Nothing reads the key meanwhile, since a reader could end it too.
func (s *stage) settled(ctx context.Context) error {
	err := sandbox.Await(ctx, "the reservation ends", func() error {
		found, err := s.inspect(ctx)
		if err == nil && found.Fence.Pending != nil {
			return errors.New("it is still there")
		}
		return err
	})
	if err != nil {
		return err
	}
	return cmp.Or(s.coordinator.Barrier(ctx), s.show(ctx, "equal"))
}

func (s *stage) outboxEvent(ctx context.Context) error {
	errRollBack := errors.New("roll back")
	var committed string
	for _, ending := range []error{errRollBack, nil} {
		event, verb := outbox.Event{Topic: "room", Key: "1", Type: "room.opened", Payload: map[string]int{"seats": 12}}, "commits"
		if ending != nil {
			event.Type, verb = "room.closed", "rolls back"
		}
		err := pgx.BeginFunc(ctx, s.Pool, func(tx pgx.Tx) (err error) {
			committed, err = outbox.In(tx).Emit(ctx, event)
			return cmp.Or(err, ending)
		})
		if !errors.Is(err, ending) {
			return err
		}
		s.say("A transaction emits %s and %s.", event.Type, verb)
	}
	if err := s.coordinator.Barrier(ctx); err != nil {
		return err
	}
	names, err := streams.EventStreams(ctx, s.Client, streams.Options{})
	if err != nil {
		return err
	}
	entries, err := s.Client.XRange(ctx, names[0], "-", "+").Result()
	if err != nil {
		return err
	}
	if len(entries) != 1 {
		return fmt.Errorf("%s has %d entries, not one", names[0], len(entries))
	}
	event, err := streams.ParseEvent(entries[0])
	if err != nil || event.ID != committed {
		return cmp.Or(err, fmt.Errorf("the stream has event %s, not %s", event.ID, committed))
	}
	s.say("Stream %s has one entry: %s %s, committed at %s.", names[0], event.Type, event.Payload, event.LSN)
	return nil
}
