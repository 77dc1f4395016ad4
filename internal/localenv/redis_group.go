package localenv

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
)

// group is a set of Redis servers with a client for each, for steering them.
type group struct {
	nodes   []*Redis
	clients map[*Redis]*redis.Client
}

func (g *group) add(ctx context.Context, options RedisOptions) (*Redis, error) {
	node, err := StartRedis(ctx, options)
	if err != nil {
		return nil, err
	}
	if g.clients == nil {
		g.clients = map[*Redis]*redis.Client{}
	}
	g.nodes = append(g.nodes, node)
	g.clients[node] = node.Client()
	return node, nil
}

func (g *group) running() []*Redis {
	return slices.DeleteFunc(slices.Clone(g.nodes), func(node *Redis) bool { return !node.Running() })
}

func (g *group) at(addr string) *Redis {
	for _, node := range g.nodes {
		if node.Addr() == addr {
			return node
		}
	}
	return nil
}

// reports says whether the node's INFO replication has a line, such as role:master.
func (g *group) reports(ctx context.Context, node *Redis, line string) bool {
	return strings.Contains(g.clients[node].Info(ctx, "replication").Val(), line+"\r\n")
}

// follows says whether replica has finished its first synchronisation with primary.
func (g *group) follows(ctx context.Context, replica, primary *Redis) bool {
	return g.reports(ctx, replica, "master_port:"+primary.port.String()) && g.reports(ctx, replica, "master_link_status:up")
}

// url lists every node, as go-redis's cluster and failover URLs do.
func (g *group) url(query ...string) string {
	for _, node := range g.nodes[1:] {
		query = append(query, "addr="+node.Addr())
	}
	return strings.TrimSuffix("redis://"+g.nodes[0].Addr()+"?"+strings.Join(query, "&"), "?")
}

func (g *group) close() error {
	var err error
	for _, node := range g.nodes {
		_ = g.clients[node].Close()
		err = errors.Join(err, node.Close())
	}
	return err
}
