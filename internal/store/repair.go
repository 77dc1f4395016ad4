package store

import (
	"context"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/keys"
)

var mendScript = script(grows, "lib", "mend")

// Mending sets a fence from its row.
type Mending struct {
	Ref keys.Ref
	// Expected is Reading.Raw. If the fence has changed since, it is left alone.
	Expected string
	// Version is none if the row is gone.
	Version Version
	// Announce publishes an invalidation.
	Announce bool
}

// Mend starts a new generation for each fence, keeping its reservation, and reports which it changed.
func (s *Store) Mend(ctx context.Context, mendings []Mending) ([]bool, error) {
	calls := s.split(len(mendings), func(i int) keys.Ref { return mendings[i].Ref })
	packItems(calls, nil, func(_ *call, i int) list {
		m := mendings[i]
		return list{m.Ref.Domain, m.Ref.Key, m.Expected, m.Version.String(), m.Announce}
	})
	return s.flags(ctx, mendScript, len(mendings), calls)
}

// Reserved lists up to count keys of a shard's reservation index, earliest deadline first, skipping offset.
func (s *Store) Reserved(ctx context.Context, shard, offset, count int) ([]keys.Ref, error) {
	members, err := Bounded(ctx, s.timeout, func(ctx context.Context) ([]string, error) {
		return s.rdb.ZRange(ctx, s.Pending(shard), int64(offset), int64(offset+count-1)).Result()
	})
	refs := make([]keys.Ref, len(members))
	for i, member := range members {
		domain, key, _ := strings.Cut(member, ":")
		// The shard is given, not computed: the entry may date from another shard count.
		refs[i] = keys.Ref{Domain: domain, Key: key, Shard: shard, Name: s.Fence(shard, domain, key)}
	}
	return refs, err
}

// Node returns the primary that holds a shard.
func (s *Store) Node(ctx context.Context, shard int) (redis.Cmdable, error) {
	if cluster, ok := s.rdb.(*redis.ClusterClient); ok {
		node, err := cluster.MasterForKey(ctx, s.Record(shard))
		return node, Classify(err)
	}
	return s.rdb, nil
}

// ScanFences is one step of a SCAN over a domain's fences in one shard. It leaves out names that end
// in a hash, whose keys cannot be read back, and fences left behind by another shard count.
func (s *Store) ScanFences(ctx context.Context, shard int, domain string, cursor uint64, count int) ([]keys.Ref, uint64, error) {
	prefix := s.Fences(shard, domain)
	cmd, err := Bounded(ctx, s.timeout, func(ctx context.Context) (*redis.ScanCmd, error) {
		node, err := s.Node(ctx, shard)
		if err != nil {
			return nil, err
		}
		// Prefixes and domain names hold no character that is special in a pattern.
		cmd := node.Scan(ctx, cursor, prefix+"*", int64(count))
		return cmd, cmd.Err()
	})
	if err != nil {
		return nil, 0, err
	}
	names, next := cmd.Val()
	refs := make([]keys.Ref, 0, len(names))
	for _, name := range names {
		if key := name[len(prefix):]; !keys.Hashed(name) && s.ShardOf(domain, key) == shard {
			refs = append(refs, keys.Ref{Domain: domain, Key: key, Shard: shard, Name: name})
		}
	}
	return refs, next, nil
}
