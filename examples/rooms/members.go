package main

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
)

// Every write in this file reserves the keys that it changes. So the next request to any node sees
// it, even while the worker is down.

func (s *service) join(ctx context.Context, c call) error {
	return s.coordinator.Write(ctx, func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
		return admit(ctx, tx, w, c.own(), permissions{})
	})
}

// admit looks for a ban after it has reserved the member. ban reserves that key too, so the two take turns.
func admit(ctx context.Context, tx pgx.Tx, w *fence.Writer, m membership, p permissions) error {
	version, err := w.Reserve(ctx, m.member(), m.roomList())
	if err != nil {
		return err
	}
	tag, err := tx.Exec(ctx, `
		INSERT INTO members SELECT $1, $2, $3, $4
		WHERE NOT EXISTS (SELECT FROM bans WHERE room_id = $1 AND user_id = $2)`, m.Room, m.User, p, version)
	if err == nil && tag.RowsAffected() == 0 {
		return fmt.Errorf("%w: you are banned from this room", errForbidden)
	}
	return err
}

// grant replaces what a member may do beyond the room's defaults.
func (s *service) grant(ctx context.Context, c call, p permissions) error {
	if err := p.validate(); err != nil {
		return err
	}
	return s.coordinator.Write(ctx, func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
		version, err := w.Reserve(ctx, c.target().member())
		if err != nil {
			return err
		}
		tag, err := tx.Exec(ctx, `UPDATE members SET permissions = $3, version = $4 WHERE room_id = $1 AND user_id = $2`, c.room, c.user, p, version)
		if err == nil && tag.RowsAffected() == 0 {
			return cache.ErrNotFound
		}
		return err
	})
}

func (s *service) kick(ctx context.Context, c call) error {
	m := c.target()
	return s.change(ctx, m, `DELETE FROM members WHERE room_id = $1 AND user_id = $2`, m.member(), m.roomList())
}

func (s *service) ban(ctx context.Context, c call) error {
	m := c.target()
	return s.change(ctx, m, `
		WITH kicked AS (DELETE FROM members WHERE room_id = $1 AND user_id = $2)
		INSERT INTO bans VALUES ($1, $2) ON CONFLICT DO NOTHING`, m.member(), m.roomList(), m.ban())
}

func (s *service) unban(ctx context.Context, c call) error {
	m := c.target()
	return s.change(ctx, m, `DELETE FROM bans WHERE room_id = $1 AND user_id = $2`, m.ban())
}

// change runs a statement that stores no version, with its keys reserved.
func (s *service) change(ctx context.Context, m membership, sql string, key fence.Key, more ...fence.Key) error {
	return s.coordinator.Write(ctx, func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
		if _, err := w.Reserve(ctx, key, more...); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, sql, m.Room, m.User)
		return err
	})
}
