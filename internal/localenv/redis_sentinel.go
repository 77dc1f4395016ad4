package localenv

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/redis/go-redis/v9"
)

// SentinelMaster is the name under which the sentinels know the primary.
const SentinelMaster = "fencepost"

const sentinelCount = 3

// Sentinel is a primary and a replica, watched by three sentinels that fail
// over by themselves a few seconds after the primary dies.
type Sentinel struct{ data, sentinels group }

// StartSentinel returns once the sentinels are able to fail over.
func StartSentinel(ctx context.Context) (*Sentinel, error) {
	s := &Sentinel{}
	if err := s.form(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Sentinel) form(ctx context.Context) error {
	primary, err := s.data.add(ctx, RedisOptions{})
	if err != nil {
		return err
	}
	replica, err := s.data.add(ctx, RedisOptions{Args: []string{"--replicaof", loopback, primary.port.String()}})
	if err != nil {
		return err
	}
	// Sentinels look for replicas at start, and then only every ten seconds.
	if err := await(ctx, "the replica", func() (bool, error) { return s.data.follows(ctx, replica, primary), nil }); err != nil {
		return err
	}
	config := fmt.Sprintf("sentinel monitor %[1]s %[2]s %[3]s 2\nsentinel down-after-milliseconds %[1]s 2000\nsentinel failover-timeout %[1]s 5000\n",
		SentinelMaster, loopback, primary.port)
	for range sentinelCount {
		if _, err := s.sentinels.add(ctx, RedisOptions{sentinelConfig: config}); err != nil {
			return err
		}
	}
	return await(ctx, "the sentinels to meet", func() (bool, error) {
		return !slices.ContainsFunc(s.sentinels.nodes, func(node *Redis) bool {
			view := redis.NewMapStringStringCmd(ctx, "sentinel", "master", SentinelMaster)
			return s.sentinels.clients[node].Process(ctx, view) != nil ||
				view.Val()["num-slaves"] != "1" || view.Val()["num-other-sentinels"] != fmt.Sprint(sentinelCount-1)
		}), nil
	})
}

// URL is in the form that redis.ParseFailoverURL reads.
func (s *Sentinel) URL() string { return s.sentinels.url("master_name=" + SentinelMaster) }

// Nodes are the two data servers, the first primary first.
func (s *Sentinel) Nodes() []*Redis { return slices.Clone(s.data.nodes) }

// Primary waits until the sentinels agree on a running primary, and returns it.
func (s *Sentinel) Primary(ctx context.Context) (*Redis, error) {
	var primary *Redis
	err := await(ctx, "the sentinels to agree on a primary", func() (bool, error) {
		primary = s.agreed(ctx)
		return primary != nil, nil
	})
	return primary, err
}

func (s *Sentinel) agreed(ctx context.Context) *Redis {
	var primary *Redis
	for _, sentinel := range s.sentinels.running() {
		addr, err := s.sentinels.clients[sentinel].Do(ctx, "sentinel", "get-master-addr-by-name", SentinelMaster).StringSlice()
		if err != nil || len(addr) != 2 {
			return nil
		}
		node := s.data.at(net.JoinHostPort(addr[0], addr[1]))
		if node == nil || !node.Running() || (primary != nil && node != primary) {
			return nil
		}
		primary = node
	}
	return primary
}

// Failover kills the primary, waits for the sentinels to promote the replica,
// and brings the old primary back as its replica.
func (s *Sentinel) Failover(ctx context.Context) error {
	old, err := s.Primary(ctx)
	if err != nil {
		return err
	}
	old.Kill()
	promoted, err := s.Primary(ctx)
	if err != nil {
		return err
	}
	old.options.Args = []string{"--replicaof", loopback, promoted.port.String()}
	if err := old.Start(ctx); err != nil {
		return err
	}
	return await(ctx, "the old primary to rejoin", func() (bool, error) { return s.data.follows(ctx, old, promoted), nil })
}

// Close kills every server and removes its files.
func (s *Sentinel) Close() error { return errors.Join(s.sentinels.close(), s.data.close()) }
