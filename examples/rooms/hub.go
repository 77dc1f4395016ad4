package main

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/streams"
)

// backlog is how far a listener may fall behind before it is dropped.
const backlog = 64

// hub hands the events of each room to this node's listeners. Every node needs every event,
// so it reads from its own position, not as a consumer group.
type hub struct {
	mu        sync.Mutex
	listeners map[string]map[chan streams.Event]bool
}

func startHub(ctx context.Context, rdb *redis.Client) (*hub, error) {
	names, err := streams.EventStreams(ctx, rdb, streams.Options{})
	if err != nil {
		return nil, err
	}
	h := &hub{listeners: map[string]map[chan streams.Event]bool{}}
	for _, name := range names {
		newest, err := rdb.XRevRangeN(ctx, name, "+", "-", 1).Result()
		if err != nil {
			return nil, err
		}
		after := "0"
		if len(newest) > 0 {
			after = newest[0].ID
		}
		go h.follow(ctx, rdb, name, after)
	}
	return h, nil
}

func (h *hub) follow(ctx context.Context, rdb *redis.Client, stream, after string) {
	for ctx.Err() == nil {
		read, err := rdb.XRead(ctx, &redis.XReadArgs{Streams: []string{stream, after}, Count: 100, Block: time.Second}).Result()
		if err != nil {
			if !errors.Is(err, redis.Nil) && ctx.Err() == nil {
				slog.Warn("cannot read events", "error", err)
				time.Sleep(time.Second)
			}
			continue
		}
		for _, entry := range read[0].Messages {
			after = entry.ID
			if event, err := streams.ParseEvent(entry); err == nil && event.Topic == feedTopic && !event.Replay {
				h.deliver(event)
			}
		}
	}
}

func (h *hub) deliver(event streams.Event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for listener := range h.listeners[event.Key] {
		select {
		case listener <- event:
		default:
			delete(h.listeners[event.Key], listener)
			close(listener)
		}
	}
}

// listen returns a room's events from now on. The channel is closed if its reader falls too far behind.
func (h *hub) listen(room string) (events <-chan streams.Event, leave func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	listener := make(chan streams.Event, backlog)
	if h.listeners[room] == nil {
		h.listeners[room] = map[chan streams.Event]bool{}
	}
	h.listeners[room][listener] = true
	return listener, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		if delete(h.listeners[room], listener); len(h.listeners[room]) == 0 {
			delete(h.listeners, room)
		}
	}
}
