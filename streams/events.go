package streams

import (
	"context"
	"fmt"

	"github.com/redis/go-redis/v9"
)

// Event is one entry of an events stream.
type Event struct {
	// ID stays the same if the event is delivered again, after Redis lost data or in a replay.
	ID               string
	Topic, Key, Type string
	// Payload is JSON, unless it comes from a column of another type in the application's own outbox table.
	Payload []byte
	LSN     string
	Replay  bool
}

// EventStreams returns the Redis key of each shard's events stream. Events of one topic and key share a
// stream. None is trimmed before every consumer group of its stream has acknowledged it.
// If Redis holds no such deployment, the error is fence.ErrNotSetUp.
func EventStreams(ctx context.Context, rdb redis.UniversalClient, options Options) ([]string, error) {
	shards, err := countShards(ctx, rdb, options)
	if err != nil {
		return nil, err
	}
	layout, names := options.layout(shards), make([]string, shards)
	for shard := range names {
		names[shard] = layout.Events(shard)
	}
	return names, nil
}

// ParseEvent reads an entry of an events stream.
func ParseEvent(message redis.XMessage) (Event, error) {
	var err error
	field := func(name string) string {
		text, ok := message.Values[name].(string)
		if !ok {
			err = fmt.Errorf("streams: entry %s has no field %q, so it is not from an events stream", message.ID, name)
		}
		return text
	}
	event := Event{
		ID: field("id"), Topic: field("topic"), Key: field("key"), Type: field("type"),
		Payload: []byte(field("payload")), LSN: field("lsn"), Replay: message.Values["replay"] == "1",
	}
	return event, err
}
