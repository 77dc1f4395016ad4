// Package primaries reaches each primary behind a Redis client, for commands that have no key to route by.
package primaries

import (
	"context"
	"fmt"
	"net"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Each calls visit for every primary. On a Cluster the calls are concurrent.
func Each(ctx context.Context, rdb redis.UniversalClient, visit func(context.Context, *redis.Client) error) error {
	switch client := rdb.(type) {
	case *redis.ClusterClient:
		replaced := replacedNodes(ctx, client)
		return client.ForEachMaster(ctx, func(ctx context.Context, node *redis.Client) error {
			if replaced[node.Options().Addr] {
				return nil
			}
			return visit(ctx, node)
		})
	case *redis.Client:
		return visit(ctx, client)
	}
	return fmt.Errorf("a %T has no primaries to visit; use a standalone, sentinel or cluster client", rdb)
}

// replacedNodes returns the addresses of dead primaries whose slots have moved on. The Cluster goes
// on listing them as primaries. If it cannot be asked there are none, so that nothing is skipped in doubt.
func replacedNodes(ctx context.Context, cluster *redis.ClusterClient) map[string]bool {
	replaced := map[string]bool{}
	// A line is the id, "ip:port@bus,hostname", flags, five more fields, and then slots.
	for line := range strings.Lines(cluster.ClusterNodes(ctx).Val()) {
		fields := strings.Fields(line)
		if len(fields) != 8 || !strings.Contains(fields[2], "fail") {
			continue
		}
		addr, rest, _ := strings.Cut(fields[1], "@")
		port := addr[strings.LastIndex(addr, ":")+1:]
		replaced[net.JoinHostPort(strings.TrimSuffix(addr, ":"+port), port)] = true
		if names := strings.Split(rest, ","); len(names) > 1 {
			replaced[net.JoinHostPort(names[1], port)] = true
		}
	}
	return replaced
}
