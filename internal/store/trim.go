package store

import (
	"context"
	"strconv"
	"time"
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
