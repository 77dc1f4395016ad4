// Package streams reads what Fencepost publishes to Redis Streams.
//
// Each shard has a stream of invalidations, which every node follows with [Subscribe], and a
// stream of outbox events, which is best read with a consumer group and [ParseEvent].
// A committed change or event is in its stream once, in commit order per key.
package streams

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/follow"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

const timeout = 5 * time.Second

// Op says what happened to a key, or to all of them.
type Op string

// The first four are about one key. Truncate is about a domain. So is Reset, unless it has no
// domain: then anything in the shard may have changed.
const (
	Insert     Op = "insert"
	Update     Op = "update"
	Delete     Op = "delete"
	Invalidate Op = "invalidate"
	Truncate   Op = "truncate"
	Reset      Op = "reset"
)

// Invalidation is one entry of an invalidations stream.
type Invalidation struct {
	Shard int
	// Seq counts the shard's entries without gaps.
	Seq    int64
	Op     Op
	Domain string
	// Key holds the key columns as PostgreSQL prints them. It is nil for Truncate and Reset.
	Key []string
	// Version is nil if the change had none.
	Version *int64
	// LSN is that of the commit, or empty if the entry does not come from one.
	LSN string
	// Replay is set by `repair replay`.
	Replay bool
	// Gap marks a Reset that is not in the stream, and stands for entries that were missed.
	Gap bool
}

// Options says which deployment to read.
type Options struct {
	// Prefix is the worker's redis.prefix. The default is "fencepost".
	Prefix string
}

func (o Options) layout(shards int) keys.Layout {
	return keys.NewLayout(cmp.Or(o.Prefix, "fencepost"), shards)
}

// Subscribe calls handle for each new invalidation of every shard, one at a time, until ctx ends.
// It begins with a Gap for each shard, from which on nothing is missed without another Gap.
// It outlasts disconnects, and returns early only if Redis refuses its credentials or holds a newer format.
func Subscribe(ctx context.Context, rdb redis.UniversalClient, options Options, handle func(Invalidation)) error {
	for ctx.Err() == nil {
		shards, err := countShards(ctx, rdb, options)
		if err == nil {
			err = follow.New(store.New(rdb, options.layout(shards), timeout), func(e follow.Entry) { handle(invalidation(e)) }).Run(ctx)
		}
		if errors.Is(err, store.ErrAuth) || errors.Is(err, store.ErrNewer) {
			return err
		}
		wait.For(ctx, 100*time.Millisecond)
	}
	return ctx.Err()
}

func invalidation(e follow.Entry) Invalidation {
	inv := Invalidation{Shard: e.Shard, Seq: e.Seq, Op: Op(e.Op), Domain: e.Domain, LSN: e.LSN, Replay: e.Replay, Gap: e.Gap}
	if e.Version.Valid {
		inv.Version = &e.Version.N
	}
	if inv.Op != Truncate && inv.Op != Reset {
		var err error
		if inv.Key, err = keys.Split(e.Key); err != nil {
			inv.Op = Reset
		}
	}
	return inv
}

// countShards asks shard 0, which every deployment has.
func countShards(ctx context.Context, rdb redis.UniversalClient, options Options) (int, error) {
	progress, err := store.New(rdb, options.layout(1), timeout).Progress(ctx)
	if err != nil {
		return 0, err
	}
	if progress[0].Record.Shards == 0 {
		return 0, fmt.Errorf("streams: %w: Redis has no deployment under this prefix; check the prefix, and that the worker has run", registry.ErrNotSetUp)
	}
	return progress[0].Record.Shards, nil
}
