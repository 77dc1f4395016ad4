package config

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

const (
	maxShards = 256
	// Both leave room for the suffixes that Fencepost adds, within PostgreSQL's 63 bytes.
	maxSlot, maxPublication = 40, 56
)

var (
	slotSyntax   = regexp.MustCompile(fmt.Sprintf(`^[a-z0-9_]{1,%d}$`, maxSlot))
	prefixSyntax = regexp.MustCompile(`^[A-Za-z0-9_.:-]{1,100}$`)
)

func (r *report) validate(c *Config) {
	r.postgres(c.Postgres)
	r.redis(c.Redis)
	if c.RulesRedis != Default().RulesRedis {
		r.redisServer("rules_redis", c.RulesRedis)
	}
	r.domains(c.Domains)
	r.rules(c.Rules, c.Outbox.Mode)
	r.outbox(c.Outbox)
	atLeast(r, "streams.max_len", c.Streams.MaxLen, 1)
	atLeast(r, "streams.max_age", c.Streams.MaxAge, 0)
	atLeast(r, "fence.lease", c.Fence.Lease, time.Millisecond)
	atLeast(r, "patrol.interval", c.Patrol.Interval, 0)
	atLeast(r, "patrol.rate", c.Patrol.Rate, 0)
	atLeast(r, "patrol.grace", c.Patrol.Grace, 0)
	atLeast(r, "replay.window", c.Replay.Window, 0)
	if c.Replay.Window > 0 && c.Replay.MaxWAL == 0 {
		r.add("replay.max_wal", "must be above zero", "to turn replay off, set replay.window to 0")
	}
	r.listen(c.HTTP.Listen)
	if strings.ContainsFunc(c.HTTP.AdminToken, func(c rune) bool { return unicode.IsSpace(c) || unicode.IsControl(c) }) {
		r.add("http.admin_token", "holds a space or a control character", "use text that fits in an Authorization header")
	}
	r.oneOf("log.level", c.Log.Level, "debug", "info", "warn", "error")
	r.oneOf("log.format", c.Log.Format, "json", "console")
}

func (r *report) postgres(p Postgres) {
	if p.URL == "" {
		r.missingURL("postgres.url")
	} else if err := CheckPostgresURL(p.URL); err != nil {
		r.add("postgres.url", err.Error(), "")
	}
	if p.ReplicationURL != "" {
		if err := CheckPostgresURL(p.ReplicationURL); err != nil {
			r.add("postgres.replication_url", err.Error(), "")
		}
	}
	if !slotSyntax.MatchString(p.Slot) {
		r.add("postgres.slot", show(p.Slot)+" is not a valid slot name", fmt.Sprintf("use 1 to %d lower-case letters, digits and underscores", maxSlot))
	}
	r.identifier("postgres.publication", p.Publication, maxPublication)
	atLeast(r, "postgres.leader_timeout", p.LeaderTimeout, time.Second)
}

func (r *report) redis(c Redis) {
	r.redisServer("redis", c.RedisServer)
	if !prefixSyntax.MatchString(c.Prefix) {
		r.add("redis.prefix", show(c.Prefix)+" is not a valid prefix", "use 1 to 100 letters, digits and _ . : -")
	}
	if c.Shards < 1 || c.Shards > maxShards {
		r.add("redis.shards", fmt.Sprintf("%d is out of range", c.Shards), fmt.Sprintf("use 1 to %d", maxShards))
	}
	atLeast(r, "redis.wait_replicas", c.WaitReplicas, 0)
}

func (r *report) redisServer(path string, s RedisServer) {
	knownMode := r.oneOf(path+".mode", s.Mode, RedisStandalone, RedisCluster, RedisSentinel)
	if s.URL == "" {
		r.missingURL(path + ".url")
	} else if err := s.CheckURL(); err != nil && knownMode {
		r.add(path+".url", err.Error(), "")
	} else if err == nil && s.TLS != (TLS{}) && !strings.HasPrefix(s.URL, "rediss://") {
		r.add(path+".tls", "is set, but the URL does not use TLS", "start the URL with rediss://")
	}
	if (s.TLS.CertFile == "") != (s.TLS.KeyFile == "") {
		r.add(path+".tls", "has only one of cert_file and key_file", "set both for a client certificate")
	}
}

func (r *report) missingURL(path string) {
	r.add(path, "is required", "set it in the file given to -c, or set "+variableFor(path))
}

func (r *report) listen(addr string) {
	_, port, err := net.SplitHostPort(addr)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		r.add("http.listen", show(addr)+" is not host:port", `write "127.0.0.1:9455", or ":9455" for every interface`)
	}
}

func (r *report) oneOf(path, value string, choices ...string) bool {
	if slices.Contains(choices, value) {
		return true
	}
	suggestion := "use one of " + strings.Join(choices, ", ")
	if meant := closest(value, choices); meant != "" {
		suggestion = "did you mean " + meant + "?"
	}
	r.add(path, show(value)+" is not allowed", suggestion)
	return false
}

func atLeast[T int | time.Duration](r *report, path string, value, least T) {
	if value < least {
		r.add(path, fmt.Sprintf("%v is too small", value), fmt.Sprintf("use at least %v", least))
	}
}

// identifier checks a name that is taken as written.
func (r *report) identifier(path, name string, limit int) {
	switch {
	case name == "":
		r.add(path, "is empty", "give a name")
	case len(name) > limit:
		r.add(path, fmt.Sprintf("has %d bytes", len(name)), fmt.Sprintf("use at most %d", limit))
	case strings.ContainsFunc(name, unicode.IsControl):
		r.add(path, "holds a control character", "remove it")
	}
}
