package store

import (
	"errors"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

func updates(first, n int) *Batch {
	b := &Batch{Owner: "a", To: xact.Position{LSN: xact.LSN(first + n)}}
	for i := first; i < first+n; i++ {
		at := xact.Position{LSN: xact.LSN(i)}
		b.Changes = append(b.Changes, Change{Op: Update, Domain: "room", Key: strconv.Itoa(i), Version: "1", At: at})
		b.Events = append(b.Events, Event{ID: strconv.Itoa(i), Topic: "t", Key: strconv.Itoa(i), At: at})
	}
	return b
}

func lengths(t *testing.T, s *Store) (changes, events int64) {
	t.Helper()
	for shard := range s.Shards() {
		changes += s.rdb.XLen(t.Context(), s.Invalidations(shard)).Val()
		events += s.rdb.XLen(t.Context(), s.Events(shard)).Val()
	}
	return changes, events
}

// G3: a resent call, a redelivered change and a deposed worker each add nothing.
func TestBatchesApplyOnce(t *testing.T) {
	s, rdb := newStore(t, 4)
	first := updates(1, 100)
	first.From = claimed(t, s, "a")
	must(t, s.Apply(t.Context(), s.Encode(first)))
	must(t, rdb.ScriptFlush(t.Context()).Err())
	must(t, s.Apply(t.Context(), s.Encode(first)))

	overlap := updates(51, 100)
	overlap.Owner, overlap.From = "b", claimed(t, s, "b")
	late := updates(101, 10)
	late.From = overlap.From
	if err := s.Apply(t.Context(), s.Encode(late)); !errors.Is(err, ErrMoved) {
		t.Fatalf("the deposed worker got %v", err)
	}
	must(t, s.Apply(t.Context(), s.Encode(overlap)))
	if changes, events := lengths(t, s); changes != 150 || events != 150 {
		t.Errorf("%d changes and %d events, want 150 of each", changes, events)
	}
	for shard := range s.Shards() {
		for i, entry := range rdb.XRange(t.Context(), s.Invalidations(shard), "-", "+").Val() {
			if entry.Values["seq"] != strconv.Itoa(i+1) {
				t.Fatalf("entry %d of shard %d has seq %v", i+1, shard, entry.Values["seq"])
			}
		}
	}
}

func TestARefusedBatchChangesNothing(t *testing.T) {
	s, rdb := newStore(t, 1)
	ctx, b := t.Context(), updates(1, 10)
	b.From = claimed(t, s, "a")
	for want, c := range map[error]struct{ harm, cure func() error }{
		ErrInvalid: {
			func() error { return rdb.Set(ctx, s.Events(0), "not a stream", 0).Err() },
			func() error { return rdb.Del(ctx, s.Events(0)).Err() },
		},
		ErrFull: {
			func() error { return rdb.ConfigSet(ctx, "maxmemory", "1").Err() },
			func() error { return rdb.ConfigSet(ctx, "maxmemory", "0").Err() },
		},
		ErrAuth: {
			func() error { return rdb.Do(ctx, "acl", "setuser", "default", "-evalsha", "-eval").Err() },
			func() error { return rdb.Do(ctx, "acl", "setuser", "default", "+@all").Err() },
		},
	} {
		must(t, c.harm())
		err := s.Apply(ctx, s.Encode(b))
		must(t, c.cure())
		if changes, _ := lengths(t, s); !errors.Is(err, want) || changes != 0 || inspect(t, s, s.Ref("room", "1")).Raw != "" {
			t.Fatalf("got %v and %d entries; want %v and nothing written", err, changes, want)
		}
	}
	must(t, s.Apply(ctx, s.Encode(b)))
	if changes, events := lengths(t, s); changes != 10 || events != 10 {
		t.Errorf("the retry left %d changes and %d events", changes, events)
	}
}

func TestSparseDomainsGetNoNewFences(t *testing.T) {
	s, _ := newStore(t, 1)
	must(t, s.Announce(t.Context(), Change{Op: Update, Domain: "room", Key: "1", Version: "2", Sparse: true}))
	if changes, _ := lengths(t, s); changes != 1 || inspect(t, s, s.Ref("room", "1")).Raw != "" {
		t.Error("want an entry and no fence")
	}

	ref := s.Ref("room", "read once")
	before, _, err := s.Prepare(t.Context(), []keys.Ref{ref}, nil, 0)
	must(t, err)
	must(t, s.Announce(t.Context(), Change{Op: Invalidate, Domain: "room", Key: ref.Key, Sparse: true}))
	if inspect(t, s, ref).Generation <= before[0].Generation || s.rdb.TTL(t.Context(), ref.Name).Val() <= 0 {
		t.Error("an invalidated placeholder must get a new generation, and still expire")
	}
}

func TestTrimKeepsWhatAGroupHasNotAcknowledged(t *testing.T) {
	s, rdb := newStore(t, 1)
	ctx, events := t.Context(), s.Events(0)
	must(t, rdb.XGroupCreateMkStream(ctx, events, "slow", "0").Err())
	for first := 1; first <= 1000; first += MaxBatch {
		b := updates(first, MaxBatch)
		b.Owner = ""
		must(t, s.Apply(ctx, s.Encode(b)))
	}
	oldest := func(maxAge time.Duration) int {
		_, err := s.Trim(ctx, 100, maxAge)
		must(t, err)
		id, _ := rdb.XRangeN(ctx, events, "-", "+", 1).Val()[0].Values["id"].(string)
		n, _ := strconv.Atoi(id)
		return n
	}
	if got := oldest(0); got != 1 {
		t.Fatalf("unread events before %d were trimmed", got)
	}
	if changes, _ := lengths(t, s); changes < 100 || changes > 200 {
		t.Errorf("%d invalidations are left, want about 100", changes)
	}
	read := rdb.XReadGroup(ctx, &redis.XReadGroupArgs{Group: "slow", Consumer: "c", Streams: []string{events, ">"}, Block: -1}).Val()[0].Messages
	for i, message := range read {
		if i+1 != 450 {
			rdb.XAck(ctx, events, "slow", message.ID)
		}
	}
	if got := oldest(0); got > 450 || got < 350 {
		t.Fatalf("the oldest event is %d, while 450 is pending", got)
	}
	time.Sleep(5 * time.Millisecond) // the entries must be older than the age
	if got := oldest(time.Millisecond); got != 450 {
		t.Fatalf("by age, the oldest event is %d, while 450 is pending", got)
	}
	rdb.XAck(ctx, events, "slow", read[449].ID)
	if got := oldest(0); got < 800 || got > 901 {
		t.Fatalf("with all acknowledged the oldest event is %d, want about 900", got)
	}
}

func TestANewerFormatIsRefused(t *testing.T) {
	s, rdb := newStore(t, 1)
	rdb.Set(t.Context(), s.Record(0), "2,whatever comes next", 0)
	_, errProgress := s.Progress(t.Context())
	_, errHold := s.Hold(t.Context())
	for _, err := range []error{errProgress, errHold, s.Announce(t.Context(), Change{Op: Reset, Domain: "room"})} {
		if !errors.Is(err, ErrNewer) || !strings.Contains(err.Error(), "upgrade") {
			t.Errorf("got %v", err)
		}
	}
}
