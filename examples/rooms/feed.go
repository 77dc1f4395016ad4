package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/outbox"
)

const feedTopic = "room"

type message struct {
	From int64  `json:"from"`
	Text string `json:"text"`
}

// announce sends an event to a room's feed on every node, if tx commits.
func announce[Payload any](ctx context.Context, tx pgx.Tx, room int64, kind string, payload Payload) error {
	_, err := outbox.In(tx).Emit(ctx, outbox.Event{Topic: feedTopic, Key: strconv.FormatInt(room, 10), Type: kind, Payload: payload})
	return err
}

func (s *service) say(ctx context.Context, c call, m message) error {
	m.From = c.caller
	return pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) error { return announce(ctx, tx, c.room, "message", m) })
}

// feed streams a room's events as server-sent events. A connection can outlive a membership, so access
// is checked again at each delivery. That is one round trip to Redis, and cannot be stale.
func (s *service) feed(w http.ResponseWriter, r *http.Request, c call) error {
	events, leave := s.hub.listen(strconv.FormatInt(c.room, 10))
	defer leave()
	w.Header().Set("Content-Type", "text/event-stream")
	for flusher := http.NewResponseController(w); flusher.Flush() == nil; {
		select {
		case <-r.Context().Done():
			return nil
		case event, open := <-events:
			if !open {
				return nil
			}
			if err := s.require(r.Context(), c.own(), view); err != nil {
				if errors.Is(err, errForbidden) {
					fmt.Fprint(w, "event: revoked\ndata: {}\n\n")
				}
				return nil
			}
			fmt.Fprintf(w, "event: %s\ndata: %s\n\n", event.Type, event.Payload)
		}
	}
	return nil
}
