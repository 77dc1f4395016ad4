package check

import (
	"cmp"
	"context"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/primaries"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

const minRedis = 7

// node is one primary of the server in a section of the config.
type node struct {
	*report
	client  *redis.Client
	section string
	server  config.RedisServer
	// info is the reply to INFO, which managed services allow where they forbid CONFIG.
	info map[string]string
}

// checkRedis returns what Redis holds under the prefix, if it is fit to be asked.
func checkRedis(ctx context.Context, t Target, r *report) []store.Progress {
	cfg := t.Config.Redis
	eachPrimary(ctx, t.Store.Redis(), "redis", cfg.RedisServer, r, func(ctx context.Context, n node) error {
		n.eviction(cfg.AllowEviction)
		if n.info["master_replid"] == "" {
			n.fail("redis", "connect to Redis itself, not through a proxy that rewrites INFO",
				"INFO shows no master_replid, which is how a restart or a failover is noticed")
		}
		if replicas, _ := strconv.Atoi(n.info["connected_slaves"]); replicas < cfg.WaitReplicas {
			n.warn(n.subject(), "attach replicas, or lower redis.wait_replicas",
				"redis.wait_replicas is %d and %d are connected, so PostgreSQL is not acknowledged and keeps its WAL", cfg.WaitReplicas, replicas)
		}
		if n.major() < minRedis {
			n.fail(n.subject(), "upgrade to Redis 7.0 or later", "the server is version %s, and Fencepost needs 7.0", n.info["redis_version"])
			return nil
		}
		return n.workerRights(ctx, t)
	})
	if len(r.outages) > 0 {
		return nil
	}
	shards, err := t.Store.Progress(ctx)
	if err != nil && len(r.found.Errors()) == 0 {
		r.diagnosed(diagnoseRedis("redis", cfg.RedisServer, err), err)
	}
	return shards
}

// checkRulesRedis asks little: that server may be old, may evict, and may forbid scripts.
func checkRulesRedis(ctx context.Context, t Target, r *report) {
	if server := t.Config.RulesRedis; server.URL != "" {
		eachPrimary(ctx, t.RulesRedis, "rules_redis", server, r, func(ctx context.Context, n node) error {
			n.ruleRights(ctx, t.Config.Rules)
			return nil
		})
	}
}

// eachPrimary checks that the client leads to primaries of the configured mode, and visits those that are.
func eachPrimary(ctx context.Context, rdb redis.UniversalClient, section string, server config.RedisServer, r *report, visit func(context.Context, node) error) {
	err := primaries.Each(ctx, rdb, func(ctx context.Context, client *redis.Client) error {
		text, err := client.Info(ctx).Result()
		if err != nil && section != "redis" && mentions(err, "NOPERM", "unknown command") {
			return nil
		} else if err != nil {
			return err
		}
		n := node{report: r, client: client, section: section, server: server, info: map[string]string{}}
		for line := range strings.Lines(text) {
			name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
			n.info[name] = value
		}
		if !n.isPrimary() {
			return nil
		}
		return visit(ctx, n)
	})
	if err != nil {
		r.diagnosed(diagnoseRedis(section, server, err), err)
	}
}

func (n node) subject() string {
	if n.server.Mode == config.RedisCluster {
		return n.section + " " + n.client.Options().Addr
	}
	return n.section
}

func (n node) major() int {
	text, _, _ := strings.Cut(n.info["redis_version"], ".")
	major, _ := strconv.Atoi(text)
	return major
}

func (n node) isPrimary() bool {
	mode := cmp.Or(n.info["redis_mode"], n.info["server_mode"]) // Valkey has the second name
	standalone := n.server.Mode != config.RedisCluster && n.server.Mode != config.RedisSentinel
	switch {
	case standalone && mode == config.RedisCluster:
		n.fail(n.section, "set "+n.section+".mode to cluster", "%s.mode is standalone, but the server is part of a Cluster", n.section)
	case standalone && mode == config.RedisSentinel:
		n.fail(n.section, "set "+n.section+".mode to sentinel, and add ?master_name=NAME to "+n.section+".url",
			"%s.mode is standalone, but the server is a sentinel", n.section)
	case n.info["role"] != "slave":
		return true
	default:
		d := diagnosis{passing: !standalone}
		d.Subject, d.Problem, d.Fix = n.subject(), "the server is a replica", "wait for the failover to end"
		if standalone {
			d.Fix = "point " + n.section + ".url at the primary, " + n.info["master_host"] + ":" + n.info["master_port"]
		}
		n.diagnosed(d, store.ErrUnavailable)
	}
	return false
}

func (n node) eviction(allowed bool) {
	const fix = "CONFIG SET maxmemory-policy volatile-lru (or noeviction), and the same in redis.conf or the service's settings"
	const problem = "maxmemory-policy is %s, which can evict fences and streams, so strong reads could be stale"
	switch policy := n.info["maxmemory_policy"]; {
	case policy == "":
		n.warn(n.subject(), fix, "INFO does not show maxmemory-policy, which must not be one of allkeys-*")
	case !strings.HasPrefix(policy, "allkeys-"):
	case allowed:
		n.warn(n.subject(), fix, problem, policy)
	default:
		n.fail(n.subject(), fix+"; or accept that with redis.allow_eviction: true", problem, policy)
	}
}
