package main

import (
	"context"

	"github.com/jackc/pgx/v5"
)

type playback struct {
	URL     string  `json:"url"`
	Seconds float64 `json:"seconds"`
	Playing bool    `json:"playing"`
}

func (s *service) loadPlayback(ctx context.Context, room int64) (p playback, version int64, err error) {
	err = s.pool.QueryRow(ctx, `SELECT url, seconds, playing, version FROM playback WHERE room_id = $1`, room).
		Scan(&p.URL, &p.Seconds, &p.Playing, &version)
	return p, version, err
}

func (s *service) getPlayback(ctx context.Context, c call) (playback, error) {
	return s.playback.Get(ctx, c.room)
}

// setPlayback changes the row and tells the feed in one transaction: both happen, or neither.
func (s *service) setPlayback(ctx context.Context, c call, p playback) error {
	_, err := s.playback.Write(ctx, c.room, func(ctx context.Context, tx pgx.Tx, version int64) (playback, error) {
		_, err := tx.Exec(ctx, `
			INSERT INTO playback VALUES ($1, $2, $3, $4, $5)
			ON CONFLICT (room_id) DO UPDATE SET url = $2, seconds = $3, playing = $4, version = $5`,
			c.room, p.URL, p.Seconds, p.Playing, version)
		if err != nil {
			return p, err
		}
		return p, announce(ctx, tx, c.room, "playback", p)
	})
	return err
}
