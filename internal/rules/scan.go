package rules

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/primaries"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

const (
	// scanCount is how many keys one SCAN looks at, and so how long it keeps Redis busy.
	scanCount  = 1000
	maxPattern = 4096
	// byHand is the rule label of DeleteMatching.
	byHand = "(manual)"
)

// visitor takes one page of keys. On a Cluster it is called for several primaries at once.
type visitor func(ctx context.Context, page []string) error

// DeleteMatching deletes and counts the keys that match a Redis pattern, other than Fencepost's own.
// A dry run only counts, and may count a key twice while Redis shrinks its table.
// A pattern that is refused gives store.ErrInvalid.
func (r *Runner) DeleteMatching(ctx context.Context, pattern string, dryRun bool) (int64, error) {
	if pattern == "" || len(pattern) > maxPattern {
		return 0, fmt.Errorf("%w: a pattern must have 1 to %d bytes, such as org:7:*", store.ErrInvalid, maxPattern)
	}
	if strings.HasPrefix(pattern, r.own) {
		return 0, fmt.Errorf("%w: keys under %q are Fencepost's own, and are never deleted; invalidate a domain instead", store.ErrInvalid, r.own)
	}
	var total atomic.Int64
	visit := func(ctx context.Context, page []string) error {
		steps := make([]step, len(page))
		for i, key := range page {
			steps[i] = step{task{rule: byHand, target: key}, "matches " + pattern}
		}
		if dryRun {
			steps, err := r.deletable(ctx, steps)
			total.Add(int64(len(steps)))
			return err
		}
		deleted, err := r.unlink(ctx, steps)
		total.Add(deleted)
		return err
	}
	scan := r.scanToDelete
	if dryRun {
		scan = r.scan
	}
	err := scan(ctx, pattern, visit)
	return total.Load(), err
}

// scanToDelete scans twice while a Cluster is moving slots: a key can slip past one scan by moving
// to a primary that is done, but not past both.
func (r *Runner) scanToDelete(ctx context.Context, pattern string, visit visitor) error {
	cluster, ok := r.target.(*redis.ClusterClient)
	if !ok {
		return r.scan(ctx, pattern, visit)
	}
	before := settledSlots(ctx, cluster)
	if err := r.scan(ctx, pattern, visit); err != nil {
		return err
	}
	if before != "" && before == settledSlots(ctx, cluster) {
		return nil
	}
	return r.scan(ctx, pattern, visit)
}

func (r *Runner) scan(ctx context.Context, pattern string, visit visitor) error {
	r.count.scans.WithLabelValues().Inc()
	scanNode := func(ctx context.Context, node *redis.Client) error {
		// A cursor means nothing to another server. One connection turns a failover into an error.
		conn := node.Conn()
		defer func() { _ = conn.Close() }()
		for cursor := uint64(0); ; {
			page, next, err := conn.Scan(ctx, cursor, pattern, scanCount).Result()
			if err != nil {
				return err
			}
			if err := visit(ctx, page); err != nil || next == 0 {
				return err
			}
			cursor = next
		}
	}
	if err := primaries.Each(ctx, r.target, scanNode); err != nil {
		return fmt.Errorf("scan for matching keys: %w", store.Classify(err))
	}
	return nil
}

// settledSlots describes which primary holds which slots. It is empty if one is on the move, or might be.
func settledSlots(ctx context.Context, cluster *redis.ClusterClient) string {
	var mu sync.Mutex
	var owners []string
	err := primaries.Each(ctx, cluster, func(ctx context.Context, node *redis.Client) error {
		nodes, err := node.ClusterNodes(ctx).Result()
		mu.Lock()
		defer mu.Unlock()
		// A line is the id, address, flags, five more fields and then slots, in brackets if they are moving.
		for line := range strings.Lines(nodes) {
			if fields := strings.Fields(line); len(fields) > 8 && strings.Contains(fields[2], "myself") {
				owners = append(owners, fields[0]+" "+strings.Join(fields[8:], " "))
			}
		}
		return err
	})
	slices.Sort(owners)
	if layout := strings.Join(owners, "\n"); err == nil && !strings.Contains(layout, "[") {
		return layout
	}
	return ""
}
