package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/wait"
	"github.com/fencepost-cdc/fencepost/streams"
)

const (
	group    = "chaos"
	pageSize = 1000
)

// audit reads both streams of every shard: events as a consumer group, invalidations from its own position.
type audit struct {
	world  *world
	tally  *tally
	events *events

	mu        sync.Mutex
	sequences []sequence
}

func newAudit(w *world, t *tally, e *events) *audit {
	return &audit{world: w, tally: t, events: e, sequences: make([]sequence, w.layout.Shards())}
}

func (a *audit) run(ctx context.Context) {
	for wait.For(ctx, 50*time.Millisecond) {
		_ = a.pass(ctx) // Redis is often down. The last pass must succeed.
	}
}

// pass reads a page of each stream, and fails unless that was all.
func (a *audit) pass(ctx context.Context) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	// No data is lost during a pass, so each entry is put down to the right era.
	a.world.losing.Lock()
	defer a.world.losing.Unlock()
	var err error
	for shard := range a.sequences {
		err = errors.Join(err, a.consume(ctx, a.world.layout.Events(shard)), a.follow(ctx, shard))
	}
	return err
}

var errMore = errors.New("there is more to read")

func (a *audit) consume(ctx context.Context, stream string) error {
	rdb := a.world.Client
	// First the new entries, which become pending. Then all that is pending, so that a lost reply loses nothing.
	args := &redis.XReadGroupArgs{Group: group, Consumer: "audit", Streams: []string{stream, ">"}, Count: pageSize, Block: -1}
	err := rdb.XReadGroup(ctx, args).Err()
	if err != nil && strings.HasPrefix(err.Error(), "NOGROUP") {
		return cmp.Or(rdb.XGroupCreateMkStream(ctx, stream, group, "0").Err(), errMore)
	}
	if err != nil && !errors.Is(err, redis.Nil) {
		return err
	}
	args.Streams[1] = "0"
	pending, err := rdb.XReadGroup(ctx, args).Result()
	if err != nil || len(pending[0].Messages) == 0 {
		return err
	}
	var ids []string
	for _, message := range pending[0].Messages {
		ids = append(ids, message.ID)
		if s, err := parseSighting(message, a.world.era); err != nil {
			a.tally.violate(eventsCheck, "%v", err)
		} else {
			a.events.see(s)
		}
	}
	// Now and then the consumer dies before it acknowledges.
	if rand.IntN(20) == 0 {
		return errMore
	}
	return cmp.Or(rdb.XAck(ctx, stream, group, ids...).Err(), errMore)
}

func parseSighting(message redis.XMessage, era int) (sighting, error) {
	event, err := streams.ParseEvent(message)
	if err != nil {
		return sighting{}, err
	}
	s := sighting{entry: message.ID, era: era}
	if event.Topic == counterDomain {
		s.series = event.Topic + " " + event.Key
	}
	if s.write, err = strconv.ParseInt(string(event.Payload), 10, 64); err != nil {
		return s, fmt.Errorf("the payload of entry %s: %w", message.ID, err)
	}
	return s, nil
}

func (a *audit) follow(ctx context.Context, shard int) error {
	at := &a.sequences[shard]
	messages, err := a.world.Client.XRangeN(ctx, a.world.layout.Invalidations(shard), at.resume(a.world.era), "+", pageSize).Result()
	for _, message := range messages {
		if err := at.advance(message); err != nil {
			a.tally.violate(streamsCheck, "shard %d: %v", shard, err)
		}
	}
	if a.tally.add(entriesSeen, int64(len(messages))); len(messages) > 0 {
		return errMore
	}
	return err
}

// sequence checks that the entries of one invalidations stream are numbered without gaps.
type sequence struct {
	era int
	// id is empty before the first entry, whose number may be any: the stream is trimmed.
	id  string
	seq int64
}

// resume says where to read on. What Redis holds after a loss is checked again from its start.
func (s *sequence) resume(era int) string {
	if era != s.era || s.id == "" {
		*s = sequence{era: era}
		return "-"
	}
	return "(" + s.id
}

func (s *sequence) advance(message redis.XMessage) error {
	text, _ := message.Values["seq"].(string)
	seq, err := strconv.ParseInt(text, 10, 64)
	if err != nil || (s.id != "" && seq != s.seq+1) {
		err = fmt.Errorf("entry %s has seq %q, after entry %s with %d", message.ID, text, s.id, s.seq)
	}
	s.id, s.seq = message.ID, seq
	return err
}
