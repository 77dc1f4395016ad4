package status

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/store"
)

// Invalidation is a stream entry, with its fields as they are stored.
type Invalidation struct {
	At                       time.Time
	Op, Domain, Key, Version string
	Replay                   bool
}

// Recent returns the last count invalidations of all shards, the newest first.
func (r Reader) Recent(ctx context.Context, count int) ([]Invalidation, error) {
	replies, err := store.Bounded(ctx, patience, func(ctx context.Context) ([]*redis.XMessageSliceCmd, error) {
		pipe := r.Store.Redis().Pipeline()
		replies := make([]*redis.XMessageSliceCmd, r.Store.Shards())
		for shard := range replies {
			replies[shard] = pipe.XRevRangeN(ctx, r.Store.Invalidations(shard), "+", "-", int64(count))
		}
		_, err := pipe.Exec(ctx)
		return replies, err
	})
	if err != nil {
		return nil, err
	}
	var all []Invalidation
	for _, reply := range replies {
		for _, message := range reply.Val() {
			field := func(name string) string {
				text, _ := message.Values[name].(string)
				return text
			}
			stamp, _, _ := strings.Cut(message.ID, "-")
			millis, _ := strconv.ParseInt(stamp, 10, 64)
			all = append(all, Invalidation{
				At: time.UnixMilli(millis), Op: field("op"), Domain: field("domain"), Key: field("key"),
				Version: field("version"), Replay: field("replay") == "1",
			})
		}
	}
	slices.SortStableFunc(all, func(a, b Invalidation) int { return b.At.Compare(a.At) })
	return all[:min(len(all), count)], nil
}
