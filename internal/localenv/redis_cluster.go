package localenv

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const clusterSlots = 16384

// Cluster is a private Redis Cluster. With three or more primaries, a replica
// takes over by itself a few seconds after its primary is killed.
type Cluster struct {
	group
	ids   map[*Redis]string
	buses []*port
}

// StartCluster returns once every slot is served and every replica is in sync.
func StartCluster(ctx context.Context, primaries, replicasEach int) (*Cluster, error) {
	if primaries < 1 || replicasEach < 0 {
		return nil, fmt.Errorf("a cluster cannot have %d primaries with %d replicas each", primaries, replicasEach)
	}
	c := &Cluster{ids: map[*Redis]string{}}
	if err := c.form(ctx, primaries, primaries*(1+replicasEach)); err != nil {
		return nil, errors.Join(fmt.Errorf("start Redis Cluster: %w", err), c.Close())
	}
	return c, nil
}

func (c *Cluster) form(ctx context.Context, primaries, total int) error {
	for i := range total {
		if err := c.addNode(ctx); err != nil {
			return err
		}
		client := c.clients[c.nodes[i]]
		err := client.Do(ctx, "cluster", "set-config-epoch", i+1).Err()
		if i < primaries {
			err = errors.Join(err, client.ClusterAddSlotsRange(ctx, i*clusterSlots/primaries, (i+1)*clusterSlots/primaries-1).Err())
		}
		// Meeting every node is quicker than waiting for gossip.
		for j := range i {
			err = errors.Join(err, client.Do(ctx, "cluster", "meet", loopback, c.nodes[j].port.number, c.buses[j].number).Err())
		}
		if err != nil {
			return err
		}
	}
	for i := primaries; i < total; i++ {
		replica, primary := c.nodes[i], c.nodes[i%primaries]
		err := await(ctx, "a replica to synchronise", func() (bool, error) {
			if c.reports(ctx, replica, "role:master") {
				// Refused until the two have met.
				_ = c.clients[replica].ClusterReplicate(ctx, c.ids[primary])
			}
			return c.follows(ctx, replica, primary), nil
		})
		if err != nil {
			return err
		}
	}
	return c.awaitAll(ctx, "the cluster to form", func(client *redis.Client) bool {
		view := client.ClusterNodes(ctx).Val()
		return strings.Count(view, " connected") == total && strings.Count(view, "slave ") == total-primaries && !strings.Contains(view, "handshake")
	})
}

func (c *Cluster) addNode(ctx context.Context) error {
	return onFreePort(func(bus *port) error {
		node, err := c.add(ctx, RedisOptions{Args: []string{
			"--cluster-enabled", "yes", "--cluster-port", bus.String(), "--cluster-announce-ip", loopback,
			"--cluster-node-timeout", "3000",
			"--cluster-replica-validity-factor", "0", "--cluster-allow-replica-migration", "no",
			// A replica is left out of CLUSTER SLOTS until its offset moves.
			"--repl-ping-replica-period", "1",
		}})
		if err != nil {
			return err
		}
		c.buses = append(c.buses, bus)
		c.ids[node], err = c.clients[node].Do(ctx, "cluster", "myid").Text()
		return err
	})
}

// awaitAll waits until every running node is healthy and passes check.
func (c *Cluster) awaitAll(ctx context.Context, what string, check func(*redis.Client) bool) error {
	return await(ctx, what, func() (bool, error) {
		return !slices.ContainsFunc(c.running(), func(node *Redis) bool {
			client := c.clients[node]
			return !strings.Contains(client.ClusterInfo(ctx).Val(), "cluster_state:ok") || !check(client)
		}), nil
	})
}

// URL is in the form that redis.ParseClusterURL reads.
func (c *Cluster) URL() string { return c.url() }

// Nodes are all the servers, the first primaries first.
func (c *Cluster) Nodes() []*Redis { return slices.Clone(c.nodes) }

// Primary waits until the running nodes agree on a running owner of key's slot, and returns it.
func (c *Cluster) Primary(ctx context.Context, key string) (*Redis, error) {
	var owner *Redis
	err := await(ctx, "the nodes to agree on a primary", func() (bool, error) {
		owner = nil
		for _, node := range c.running() {
			seen := c.owner(ctx, c.clients[node], key)
			if seen == nil || !seen.Running() || (owner != nil && seen != owner) {
				return false, nil
			}
			owner = seen
		}
		return owner != nil, nil
	})
	return owner, err
}

// owner is the node that serves key in one node's view, or nil.
func (c *Cluster) owner(ctx context.Context, client *redis.Client, key string) *Redis {
	slot, err := client.ClusterKeySlot(ctx, key).Result()
	if err != nil {
		return nil
	}
	// A line is: id addr@bus flags primary ping pong epoch link, then slots and ranges of slots.
	for line := range strings.Lines(client.ClusterNodes(ctx).Val()) {
		fields := strings.Fields(line)
		for _, span := range fields[min(8, len(fields)):] {
			var first, last int64
			if n, _ := fmt.Sscanf(span, "%d-%d", &first, &last); n > 0 && first <= slot && slot <= max(first, last) {
				addr, _, _ := strings.Cut(fields[1], "@")
				return c.at(addr)
			}
		}
	}
	return nil
}

// Failover hands the primary of key's slot over to one of its replicas, losing
// nothing. For a failover that can lose writes, Kill the Primary instead.
func (c *Cluster) Failover(ctx context.Context, key string) error {
	old, err := c.Primary(ctx, key)
	if err != nil {
		return err
	}
	nodes := c.running()
	i := slices.IndexFunc(nodes, func(node *Redis) bool { return c.reports(ctx, node, "master_port:"+old.port.String()) })
	if i < 0 {
		return fmt.Errorf("the primary at %s has no running replica", old.Addr())
	}
	heir := nodes[i]
	var asked time.Time
	err = await(ctx, "the replica to take over", func() (bool, error) {
		// Redis abandons a manual failover after five seconds.
		if time.Since(asked) > 6*time.Second && c.follows(ctx, heir, old) {
			asked = time.Now()
			_ = c.clients[heir].ClusterFailover(ctx)
		}
		return c.follows(ctx, old, heir), nil
	})
	if err != nil {
		return err
	}
	return c.awaitOwner(ctx, key, heir)
}

func (c *Cluster) awaitOwner(ctx context.Context, key string, owner *Redis) error {
	return c.awaitAll(ctx, "the nodes to learn the new owner", func(client *redis.Client) bool { return c.owner(ctx, client, key) == owner })
}

// MigrateSlot moves key's slot to another primary, a few keys at a time, so
// that clients meet ASK and TRYAGAIN as they do in a real resharding.
func (c *Cluster) MigrateSlot(ctx context.Context, key string) error {
	source, err := c.Primary(ctx, key)
	if err != nil {
		return err
	}
	nodes := c.running()
	i := slices.IndexFunc(nodes, func(node *Redis) bool { return node != source && c.reports(ctx, node, "role:master") })
	if i < 0 {
		return errors.New("there is no other primary to move the slot to")
	}
	if err := c.moveSlot(ctx, key, source, nodes[i]); err != nil {
		return fmt.Errorf("migrate the slot of %q: %w", key, err)
	}
	return c.awaitOwner(ctx, key, nodes[i])
}

func (c *Cluster) moveSlot(ctx context.Context, key string, source, target *Redis) error {
	from, to := c.clients[source], c.clients[target]
	slot, err := from.ClusterKeySlot(ctx, key).Result()
	if err != nil {
		return err
	}
	setSlot := func(client *redis.Client, state string, node *Redis) error {
		return client.Do(ctx, "cluster", "setslot", slot, state, c.ids[node]).Err()
	}
	if err := errors.Join(setSlot(to, "importing", source), setSlot(from, "migrating", target)); err != nil {
		return err
	}
	for {
		keys, err := from.ClusterGetKeysInSlot(ctx, int(slot), 100).Result()
		if err != nil {
			return err
		}
		if len(keys) == 0 {
			return errors.Join(setSlot(to, "node", target), setSlot(from, "node", target))
		}
		command := []any{"migrate", loopback, target.port.number, "", 0, patience.Milliseconds(), "keys"}
		for _, name := range keys {
			command = append(command, name)
		}
		if err := from.Do(ctx, command...).Err(); err != nil {
			return err
		}
	}
}

// Close kills every node and removes its files.
func (c *Cluster) Close() error {
	err := c.close()
	for _, bus := range c.buses {
		bus.release()
	}
	return err
}
