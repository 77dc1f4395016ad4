// Package config loads and validates the file that both commands share.
package config

import "time"

// Values of Redis.Mode and Outbox.Mode.
const (
	RedisStandalone = "standalone"
	RedisCluster    = "cluster"
	RedisSentinel   = "sentinel"

	OutboxWAL  = "wal"
	OutboxPoll = "poll"
)

// Size is a number of bytes, written with a unit: 512kB, 1MiB, 2GB.
type Size int64

// Config is a whole, validated configuration.
type Config struct {
	Postgres Postgres `mapstructure:"postgres"`
	Redis    Redis    `mapstructure:"redis"`
	// RulesRedis holds the keys that rules delete. With no URL it is Redis.
	RulesRedis RedisServer `mapstructure:"rules_redis"`
	Domains    []Domain    `mapstructure:"domains"`
	Rules      []Rule      `mapstructure:"rules"`
	Outbox     Outbox      `mapstructure:"outbox"`
	Streams    Streams     `mapstructure:"streams"`
	Fence      Fence       `mapstructure:"fence"`
	Patrol     Patrol      `mapstructure:"patrol"`
	Replay     Replay      `mapstructure:"replay"`
	HTTP       HTTP        `mapstructure:"http"`
	Log        Log         `mapstructure:"log"`
}

// Postgres names the database and what Fencepost creates in it.
type Postgres struct {
	URL            string `mapstructure:"url"`
	ReplicationURL string `mapstructure:"replication_url"`
	Slot           string `mapstructure:"slot"`
	Publication    string `mapstructure:"publication"`
	// LeaderTimeout is how long a silent leader keeps the slot.
	LeaderTimeout time.Duration `mapstructure:"leader_timeout"`
}

// ReplaySlot is the slot that trails the live one.
func (p Postgres) ReplaySlot() string { return p.Slot + "_replay" }

// OutboxPublication is the insert-only publication of the outbox tables.
func (p Postgres) OutboxPublication() string { return p.Publication + "_outbox" }

// Overlaps reports whether two deployments would share a slot or a publication, derived names included.
func (p Postgres) Overlaps(q Postgres) bool {
	return p.Slot == q.Slot || p.Slot == q.ReplaySlot() || p.ReplaySlot() == q.Slot ||
		p.Publication == q.Publication || p.Publication == q.OutboxPublication() || p.OutboxPublication() == q.Publication
}

// DirectURL reaches PostgreSQL without a pooler in between.
func (p Postgres) DirectURL() string {
	if p.ReplicationURL != "" {
		return p.ReplicationURL
	}
	return p.URL
}

// RedisServer says how to reach one Redis.
type RedisServer struct {
	URL  string `mapstructure:"url"`
	Mode string `mapstructure:"mode"`
	TLS  TLS    `mapstructure:"tls"`
}

// TLS refines a rediss:// URL.
type TLS struct {
	CAFile     string `mapstructure:"ca_file"`
	CertFile   string `mapstructure:"cert_file"`
	KeyFile    string `mapstructure:"key_file"`
	ServerName string `mapstructure:"server_name"`
}

// Redis is where fences and streams live.
type Redis struct {
	RedisServer `mapstructure:",squash"`
	Prefix      string `mapstructure:"prefix"`
	Shards      int    `mapstructure:"shards"`
	// WaitReplicas must hold a change before PostgreSQL is acknowledged.
	WaitReplicas int `mapstructure:"wait_replicas"`
	// AllowEviction accepts an allkeys-* policy, under which strong reads can be stale.
	AllowEviction bool `mapstructure:"allow_eviction"`
}

// Domain is a kind of cached thing. Table, Key and Version are as the user wrote them.
type Domain struct {
	Name    string   `mapstructure:"name"`
	Table   string   `mapstructure:"table"`
	Key     []string `mapstructure:"key"`
	Version string   `mapstructure:"version"`
	// Sparse keeps fences only for keys that someone has read or reserved.
	Sparse bool `mapstructure:"sparse"`
}

// Rule invalidates plain Redis keys on a row change or an outbox event.
type Rule struct {
	// Name labels metrics and logs. Loading fills in a unique one if it is empty.
	Name           string        `mapstructure:"name"`
	Table          string        `mapstructure:"table"`
	Event          string        `mapstructure:"event"`
	Ops            []string      `mapstructure:"ops"`
	WhenChanged    []string      `mapstructure:"when_changed"`
	EachDay        EachDay       `mapstructure:"each_day"`
	Delete         []string      `mapstructure:"delete"`
	DeleteMatching []string      `mapstructure:"delete_matching"`
	DeleteAgain    time.Duration `mapstructure:"delete_again_after"`
	Publish        Publish       `mapstructure:"publish"`
}

// EachDay expands a date range. It is off when As is empty.
type EachDay struct {
	From    string `mapstructure:"from"`
	To      string `mapstructure:"to"`
	As      string `mapstructure:"as"`
	MaxDays int    `mapstructure:"max_days"`
}

// Publish is a Pub/Sub message. It is off when Channel is empty.
type Publish struct {
	Channel string `mapstructure:"channel"`
	Message string `mapstructure:"message"`
}

// Outbox covers Fencepost's outbox and those that the application already has.
type Outbox struct {
	Mode         string        `mapstructure:"mode"`
	Retention    time.Duration `mapstructure:"retention"`
	MaxPayload   Size          `mapstructure:"max_payload"`
	PollInterval time.Duration `mapstructure:"poll_interval"`
	// Messages accepts events sent with pg_logical_emit_message.
	Messages bool          `mapstructure:"messages"`
	Tables   []OutboxTable `mapstructure:"tables"`
}

// OutboxTable maps the columns of an application's own outbox table.
type OutboxTable struct {
	Table   string `mapstructure:"table"`
	ID      string `mapstructure:"id"`
	Topic   string `mapstructure:"topic"`
	Key     string `mapstructure:"key"`
	Type    string `mapstructure:"type"`
	Payload string `mapstructure:"payload"`
}

// Streams bounds each shard's streams. A zero MaxAge is no bound.
type Streams struct {
	MaxLen int           `mapstructure:"max_len"`
	MaxAge time.Duration `mapstructure:"max_age"`
}

// Fence holds the settings that clients take from the database.
type Fence struct {
	Lease time.Duration `mapstructure:"lease"`
}

// Patrol paces the drift check. A zero Interval turns the worker's patrol off.
type Patrol struct {
	Interval time.Duration `mapstructure:"interval"`
	// Rate is in rows per second. Zero is no limit.
	Rate int `mapstructure:"rate"`
	// Grace is how long a suspect may stay wrong when no worker runs.
	Grace time.Duration `mapstructure:"grace"`
}

// Replay bounds the trailing slot. A zero Window turns replay off.
type Replay struct {
	Window time.Duration `mapstructure:"window"`
	MaxWAL Size          `mapstructure:"max_wal"`
}

// HTTP is the worker's listener. An empty AdminToken turns the admin route off.
type HTTP struct {
	Listen     string `mapstructure:"listen"`
	AdminToken string `mapstructure:"admin_token"`
}

// Log selects zap's level and encoding.
type Log struct {
	Level  string `mapstructure:"level"`
	Format string `mapstructure:"format"`
}
