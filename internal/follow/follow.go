// Package follow reads every shard's invalidations from a position of its own, and notices gaps.
// Trimming tells a reader nothing, and a consumer group would split the entries among nodes.
package follow

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

const (
	block    = 500 * time.Millisecond
	pageSize = 1000
	// checkInterval is how often the streams' ends are compared with the position, for losses that no later entry reveals.
	checkInterval = time.Second
	// pollInterval is for several shards on a Cluster, which one blocking read cannot span.
	pollInterval = 20 * time.Millisecond
	retryDelay   = 100 * time.Millisecond
)

// Entry is an entry of an invalidations stream, or a gap in one.
type Entry struct {
	Shard       int
	Seq         int64
	Op          store.Op
	Domain, Key string
	Version     store.Version
	LSN         string
	Replay      bool
	// Gap marks a reset that stands for entries which were missed, or came before the start.
	Gap bool
}

type position struct {
	id    string
	seq   int64
	floor int64
	// doubted is set once a gap has been reported for the shard's present distrust.
	doubted bool
}

// Follower follows the streams of one store.
type Follower struct {
	store  *store.Store
	handle func(Entry)

	// Only Run writes positions, and only after handle has returned.
	mu        sync.Mutex
	positions []position
}

// New returns a follower that will start at the streams' ends, with a gap for each shard.
func New(s *store.Store, handle func(Entry)) *Follower {
	return &Follower{store: s, handle: handle, positions: make([]position, s.Shards())}
}

// Run follows until ctx ends, through any outage. It fails only if it cannot understand the data:
// store.ErrOutdated, store.ErrNewer or store.ErrAuth.
func (f *Follower) Run(ctx context.Context) error {
	var checked time.Time
	for ctx.Err() == nil {
		var err error
		if time.Since(checked) >= checkInterval {
			checked, err = time.Now(), f.check(ctx)
		}
		if err == nil {
			err = f.read(ctx)
		}
		if errors.Is(err, store.ErrOutdated) || errors.Is(err, store.ErrNewer) || errors.Is(err, store.ErrAuth) {
			return err
		}
		if err != nil {
			checked = time.Time{}
			wait.For(ctx, retryDelay)
		}
	}
	return ctx.Err()
}

// Reached reports whether every entry that shards shows has been handled.
func (f *Follower) Reached(shards []store.Progress) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for shard, p := range shards {
		if at := f.positions[shard]; at.id == "" || at.floor != p.Record.Floor || at.seq < p.Seq || compareIDs(at.id, p.Newest) < 0 {
			return false
		}
	}
	return true
}

func (f *Follower) move(shard int, to position) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.positions[shard] = to
}

func (f *Follower) gap(shard int) { f.handle(Entry{Shard: shard, Op: store.Reset, Gap: true}) }

func (f *Follower) check(ctx context.Context) error {
	shards, err := f.store.Progress(ctx)
	for shard, p := range shards {
		if errors.Is(p.Distrust, store.ErrOutdated) {
			return p.Distrust
		}
		at := f.positions[shard]
		order := compareIDs(p.Newest, at.id)
		// Entries that were lost before we read them leave no trace in the stream.
		lost := p.Distrust != nil && !at.doubted
		// With nothing newer to read, the stream must end where we stand, unless it is trimmed to nothing.
		if at.id == "" || (order <= 0 && p.Seq != at.seq) || (order < 0 && p.Newest != "0-0") {
			f.gap(shard)
			at = position{id: p.Newest, seq: p.Seq}
		} else if lost {
			f.gap(shard)
		}
		at.floor, at.doubted = p.Record.Floor, p.Distrust != nil
		f.move(shard, at)
	}
	return err
}

func (f *Follower) read(ctx context.Context) error {
	names, ids := make([]string, len(f.positions)), make([]string, len(f.positions))
	for shard, at := range f.positions {
		names[shard], ids[shard] = f.store.Invalidations(shard), at.id
	}
	_, cluster := f.store.Redis().(*redis.ClusterClient)
	polls := cluster && len(names) > 1
	streams, err := store.Bounded(ctx, block+5*time.Second, func(ctx context.Context) ([]redis.XStream, error) {
		return xread(ctx, f.store.Redis(), names, ids, polls)
	})
	if err == nil && polls && len(streams) == 0 {
		wait.For(ctx, pollInterval)
	}
	for _, stream := range streams {
		for shard, name := range names {
			if name == stream.Stream {
				f.deliver(shard, stream.Messages)
			}
		}
	}
	return err
}

func xread(ctx context.Context, rdb redis.Cmdable, names, ids []string, polls bool) ([]redis.XStream, error) {
	var cmds []*redis.XStreamSliceCmd
	if polls {
		pipe := rdb.Pipeline()
		for i, name := range names {
			cmds = append(cmds, pipe.XRead(ctx, &redis.XReadArgs{Streams: []string{name, ids[i]}, Count: pageSize, Block: -1}))
		}
		_, _ = pipe.Exec(ctx) // each command carries its own error
	} else {
		cmds = append(cmds, rdb.XRead(ctx, &redis.XReadArgs{Streams: append(names[:len(names):len(names)], ids...), Count: pageSize, Block: block}))
	}
	var streams []redis.XStream
	var failed error
	for _, cmd := range cmds {
		if err := cmd.Err(); err != nil && !errors.Is(err, redis.Nil) {
			failed = err
		}
		streams = append(streams, cmd.Val()...)
	}
	return streams, failed
}

func (f *Follower) deliver(shard int, messages []redis.XMessage) {
	at := f.positions[shard]
	for _, message := range messages {
		entry, ok := parse(shard, message)
		if !ok || entry.Seq != at.seq+1 {
			f.gap(shard)
		}
		if at.id = message.ID; ok {
			at.seq = entry.Seq
			f.handle(entry)
		}
	}
	f.move(shard, at)
}

// parse refuses an op that it does not know, which makes it a gap: the safe reading of anything.
func parse(shard int, message redis.XMessage) (Entry, bool) {
	field := func(name string) string {
		text, _ := message.Values[name].(string)
		return text
	}
	e := Entry{Shard: shard, Op: store.Op(field("op")), Domain: field("domain"), Key: field("key"), LSN: field("lsn"), Replay: field("replay") == "1"}
	var errSeq, errVersion error
	e.Seq, errSeq = strconv.ParseInt(field("seq"), 10, 64)
	e.Version, errVersion = store.ParseVersion(field("version"))
	switch e.Op {
	case store.Insert, store.Update, store.Delete, store.Invalidate, store.Truncate, store.Reset:
		return e, errSeq == nil && errVersion == nil
	}
	return e, false
}

// compareIDs orders stream ids: two unsigned decimal numbers and a dash.
func compareIDs(a, b string) int {
	number := func(a, b string) int { return cmp.Or(cmp.Compare(len(a), len(b)), strings.Compare(a, b)) }
	aTime, aCount, _ := strings.Cut(a, "-")
	bTime, bCount, _ := strings.Cut(b, "-")
	return cmp.Or(number(aTime, bTime), number(aCount, bCount))
}
