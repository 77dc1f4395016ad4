package streams_test

import (
	"context"
	"fmt"
	"log"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/streams"
)

// What the examples take from the application.
var (
	ctx = context.Background()
	rdb *redis.Client
)

func ExampleSubscribe() {
	err := streams.Subscribe(ctx, rdb, streams.Options{}, func(inv streams.Invalidation) {
		switch inv.Op {
		case streams.Reset, streams.Truncate:
			log.Printf("anything may have changed in shard %d, domain %q", inv.Shard, inv.Domain)
		default:
			log.Println(inv.Op, inv.Domain, inv.Key)
		}
	})
	log.Println(err)
}

func ExampleEventStreams() {
	names, err := streams.EventStreams(ctx, rdb, streams.Options{})
	if err != nil {
		log.Fatal(err)
	}
	for _, name := range names {
		err := rdb.XGroupCreateMkStream(ctx, name, "mailer", "0").Err()
		if err != nil && !redis.HasErrorPrefix(err, "BUSYGROUP") {
			log.Fatal(err)
		}
	}
}

func ExampleParseEvent() {
	event, err := streams.ParseEvent(redis.XMessage{ID: "1700000000000-0", Values: map[string]any{
		"id": "5b1e", "topic": "rooms", "key": "7", "type": "room.opened", "payload": `{"by": 42}`, "lsn": "0/16B3748",
	}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(event.Type, event.Key, string(event.Payload))
	// Output: room.opened 7 {"by": 42}
}
