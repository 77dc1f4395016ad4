package main

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
)

type settings struct {
	Name     string      `json:"name"`
	Defaults permissions `json:"default_permissions"`
}

type room struct {
	ID int64 `json:"id"`
	settings
}

func (s *service) loadRooms(ctx context.Context, ids []int64) (map[int64]cache.Row[room], error) {
	found := map[int64]cache.Row[room]{}
	var row cache.Row[room]
	rows, _ := s.pool.Query(ctx, `SELECT id, name, default_permissions, version FROM rooms WHERE id = ANY ($1)`, ids)
	_, err := pgx.ForEachRow(rows, []any{&row.Value.ID, &row.Value.Name, &row.Value.Defaults, &row.Version}, func() error {
		found[row.Value.ID] = row
		return nil
	})
	return found, err
}

func (s *service) loadUserRooms(ctx context.Context, user int64) (ids []int64, _ int64, err error) {
	err = s.pool.QueryRow(ctx, `SELECT ARRAY(SELECT room_id FROM members WHERE user_id = $1 ORDER BY 1)`, user).Scan(&ids)
	return ids, 0, err
}

func (s *service) getRoom(ctx context.Context, c call) (room, error) { return s.rooms.Get(ctx, c.room) }

// listRooms caches the list as ids, so that renaming a room invalidates nobody's list.
func (s *service) listRooms(ctx context.Context, c call) ([]room, error) {
	ids, err := s.userRooms.Get(ctx, c.caller)
	if err != nil {
		return nil, err
	}
	byID, err := s.rooms.GetMany(ctx, ids)
	list := []room{}
	for _, id := range ids {
		if r, ok := byID[id]; ok {
			list = append(list, r)
		}
	}
	return list, err
}

// createRoom makes the caller the room's first member, with every permission.
func (s *service) createRoom(ctx context.Context, c call, in settings) error {
	if err := in.Defaults.validate(); err != nil {
		return err
	}
	return s.coordinator.Write(ctx, func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
		version, err := w.Reserve(ctx, fence.KeyOf("room", c.room))
		if err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, `INSERT INTO rooms VALUES ($1, $2, $3, $4)`, c.room, in.Name, in.Defaults, version); err != nil {
			return err
		}
		return admit(ctx, tx, w, c.own(), allPermissions)
	})
}

func (s *service) updateRoom(ctx context.Context, c call, in settings) error {
	if err := in.Defaults.validate(); err != nil {
		return err
	}
	_, err := s.rooms.Write(ctx, c.room, func(ctx context.Context, tx pgx.Tx, version int64) (room, error) {
		_, err := tx.Exec(ctx, `UPDATE rooms SET name = $2, default_permissions = $3, version = $4 WHERE id = $1`,
			c.room, in.Name, in.Defaults, version)
		return room{c.room, in}, err
	})
	return err
}
