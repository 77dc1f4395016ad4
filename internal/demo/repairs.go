package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/sandbox"
	"github.com/fencepost-cdc/fencepost/streams"
)

func (s *stage) drift(ctx context.Context) error {
	found, err := s.inspect(ctx)
	if err != nil {
		return err
	}
	old, err := s.Client.Get(ctx, found.RedisKey).Result()
	if err != nil {
		return err
	}
	if _, err := s.Pool.Exec(ctx, `UPDATE rooms SET name = 'Studio', version = version + 1 WHERE id = 1`); err != nil {
		return err
	}
	if err := cmp.Or(s.coordinator.Barrier(ctx), s.Client.Set(ctx, found.RedisKey, old, 0).Err()); err != nil {
		return err
	}
	s.say(`The room becomes "Studio". Then someone overwrites %s with its old value.`, found.RedisKey)
	return cmp.Or(
		s.show(ctx, "fence_behind_db"),
		s.read(ctx, "Theatre", fromCache),
		s.patrol(ctx, 1, 0, "--dry-run"),
		s.patrol(ctx, 1, 1),
		s.patrol(ctx, 0, 0, "--dry-run"),
		s.read(ctx, "Studio", fromPostgres),
	)
}

func (s *stage) patrol(ctx context.Context, drift, repaired int64, flags ...string) error {
	args := append([]string{"patrol", "--domain", "room"}, flags...)
	report, err := sandbox.Repair[repair.PatrolReport](ctx, s.Sandbox, args...)
	if err != nil {
		return err
	}
	d := report.Domains[0]
	s.say("`repair %s`: %d scanned, %d drifted, %d repaired.", strings.Join(args, " "), d.Scanned, d.Drift, d.Repaired)
	if d.Drift != drift || d.Repaired != repaired {
		return fmt.Errorf("the patrol should have found %d and repaired %d", drift, repaired)
	}
	return nil
}

func (s *stage) replay(ctx context.Context) error {
	if err := s.read(ctx, "Studio", fromCache); err != nil {
		return err
	}
	args := []string{"replay", "--from-lsn", s.firstLSN, "--to-lsn", s.firstLSN}
	report, err := sandbox.Repair[repair.ReplayReport](ctx, s.Sandbox, args...)
	if err != nil {
		return err
	}
	s.say("`repair %s`, the commit of step 1: %d replayed.", strings.Join(args, " "), report.Changes)
	inv, err := s.next(ctx, func(inv streams.Invalidation) bool { return inv.Replay })
	if err != nil {
		return err
	}
	s.say("The subscriber has it again, marked as a replay: %s of %s %s, committed at %s.", inv.Op, inv.Domain, inv.Key[0], inv.LSN)
	if report.Changes != 1 || inv.LSN != s.firstLSN {
		return fmt.Errorf("only the change at %s should have been replayed", s.firstLSN)
	}
	return s.read(ctx, "Studio", fromPostgres)
}
