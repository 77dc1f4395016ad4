package config

import (
	"cmp"
	"fmt"
	"time"
)

const defaultMaxDays = 366

// Default is the configuration of an empty file. It lacks only the two URLs.
func Default() Config {
	return Config{
		Postgres:   Postgres{Slot: "fencepost", Publication: "fencepost", LeaderTimeout: 5 * time.Second},
		Redis:      Redis{RedisServer: RedisServer{Mode: RedisStandalone}, Prefix: "fencepost", Shards: 1},
		RulesRedis: RedisServer{Mode: RedisStandalone},
		Outbox:     Outbox{Mode: OutboxWAL, Retention: 24 * time.Hour, MaxPayload: 1 << 20, PollInterval: time.Second, Messages: true},
		Streams:    Streams{MaxLen: 1_000_000},
		Fence:      Fence{Lease: 30 * time.Second},
		Patrol:     Patrol{Interval: 5 * time.Minute, Grace: 5 * time.Second},
		Replay:     Replay{Window: time.Hour, MaxWAL: 2e9},
		HTTP:       HTTP{Listen: "127.0.0.1:9455"},
		Log:        Log{Level: "info", Format: "json"},
	}
}

// fillLists gives list items their defaults, which Default cannot hold.
func (c *Config) fillLists() {
	for i := range c.Outbox.Tables {
		t := &c.Outbox.Tables[i]
		t.ID = cmp.Or(t.ID, "id")
		t.Topic = cmp.Or(t.Topic, "aggregatetype")
		t.Key = cmp.Or(t.Key, "aggregateid")
		t.Type = cmp.Or(t.Type, "type")
		t.Payload = cmp.Or(t.Payload, "payload")
	}
	taken := map[string]bool{}
	for _, rule := range c.Rules {
		taken[rule.Name] = true
	}
	for i := range c.Rules {
		rule := &c.Rules[i]
		if rule.EachDay != (EachDay{}) {
			rule.EachDay.MaxDays = cmp.Or(rule.EachDay.MaxDays, defaultMaxDays)
		}
		if rule.Name != "" {
			continue
		}
		source := cmp.Or(rule.Table, rule.Event, "rule")
		rule.Name = source
		for n := 2; taken[rule.Name]; n++ {
			rule.Name = fmt.Sprintf("%s_%d", source, n)
		}
		taken[rule.Name] = true
	}
}
