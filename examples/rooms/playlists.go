package main

import (
	"context"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5"
)

// The writes in this file are plain SQL, as an ORM or an older service would send it.
// The worker finds them in the WAL, the rows that a cascade deletes included.

type playlistKey struct {
	Room int64
	Name string
}

type media struct {
	Title string `json:"title"`
	URL   string `json:"url"`
}

func (s *service) loadPlaylists(ctx context.Context, room int64) ([]string, int64, error) {
	rows, _ := s.pool.Query(ctx, `SELECT name FROM playlists WHERE room_id = $1 ORDER BY name`, room)
	names, err := pgx.CollectRows(rows, pgx.RowTo[string])
	return names, 0, err
}

func (s *service) loadMedia(ctx context.Context, key playlistKey) ([]media, int64, error) {
	rows, _ := s.pool.Query(ctx, `SELECT title, url FROM media WHERE room_id = $1 AND playlist = $2 ORDER BY id`, key.Room, key.Name)
	list, err := pgx.CollectRows(rows, pgx.RowToStructByPos[media])
	return list, 0, err
}

func (s *service) listPlaylists(ctx context.Context, c call) ([]string, error) {
	return s.playlists.Get(ctx, c.room)
}

func (s *service) listMedia(ctx context.Context, c call) ([]media, error) {
	return s.media.Get(ctx, playlistKey{c.room, c.playlist})
}

func (s *service) addMedia(ctx context.Context, c call, m media) error {
	return s.exec(ctx, `
		WITH created AS (INSERT INTO playlists VALUES ($1, $2) ON CONFLICT DO NOTHING)
		INSERT INTO media (room_id, playlist, title, url) VALUES ($1, $2, $3, $4)`, c.room, c.playlist, m.Title, m.URL)
}

func (s *service) deletePlaylist(ctx context.Context, c call) error {
	return s.exec(ctx, `DELETE FROM playlists WHERE room_id = $1 AND name = $2`, c.room, c.playlist)
}

// exec runs a statement and waits for the worker, so that the caller then reads their own write on any node.
func (s *service) exec(ctx context.Context, sql string, args ...any) error {
	if _, err := s.pool.Exec(ctx, sql, args...); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	if err := s.coordinator.Barrier(ctx); err != nil {
		slog.Warn("the change is made, but caches will show it only once the worker catches up", "error", err)
	}
	return nil
}
