package store

import (
	"context"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

var trimScript = script(tidies, "lib", "trim")

// Trim bounds each shard's streams, a few thousand entries per script call, and returns the length
// of the longest events stream. That exceeds maxLen while a consumer group is behind.
func (s *Store) Trim(ctx context.Context, maxLen int, maxAge time.Duration) (longest int64, err error) {
	calls := s.everyShard(func(c *call) {
		c.addKey(s.Events(c.shard))
		c.pack(list{strconv.Itoa(maxLen), millis(maxAge)})
	})
	for again := true; again; {
		replies, err := s.run(ctx, trimScript, calls...)
		if err != nil {
			return 0, err
		}
		again, longest = false, 0
		for _, reply := range replies {
			removed, _ := digits(reply[0])
			length, _ := digits(reply[1])
			again, longest = again || removed > 1000, max(longest, length)
		}
	}
	return longest, nil
}

// RecentEvents returns the ids among the last count entries of each shard's events stream.
func (s *Store) RecentEvents(ctx context.Context, count int) (map[string]bool, error) {
	const page = 100
	ids := map[string]bool{}
	for shard := range s.Shards() {
		for read, before := 0, "+"; read < count; read += page {
			entries, err := Bounded(ctx, s.timeout, func(ctx context.Context) ([]redis.XMessage, error) {
				return s.rdb.XRevRangeN(ctx, s.Events(shard), before, "-", page).Result()
			})
			if err != nil {
				return nil, err
			}
			for _, entry := range entries {
				id, _ := entry.Values["id"].(string)
				ids[id], before = true, "("+entry.ID
			}
			if len(entries) < page {
				break
			}
		}
	}
	return ids, nil
}
