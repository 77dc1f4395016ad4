package keys

import (
	"crypto/sha256"
	"encoding/hex"
	"hash/crc32"
	"strconv"
	"strings"
)

const (
	// MaxName bounds a Redis key name. Longer ones end in a hash.
	MaxName = 1000
	// hashMark cannot occur in a key's text, so a shortened name never equals a whole one.
	hashMark = "%#"
)

// Layout names the Redis keys of one deployment.
type Layout struct {
	prefix string
	tags   []string
}

// Ref locates the fence of one key of one domain.
type Ref struct {
	Domain string
	Key    string
	Shard  int
	// Name is the fence's Redis key.
	Name string
}

// Member is the text that picks the shard and stands in its reservation index.
func (r Ref) Member() string { return r.Domain + ":" + r.Key }

// NewLayout spreads keys over shards hash tags under prefix.
func NewLayout(prefix string, shards int) Layout {
	l := Layout{prefix: prefix, tags: make([]string, shards)}
	for i := range l.tags {
		l.tags[i] = prefix + ":{" + strconv.Itoa(i) + "}:"
	}
	return l
}

// Prefix is the deployment's prefix, without a trailing colon.
func (l Layout) Prefix() string { return l.prefix }

// Shards is the number of hash tags.
func (l Layout) Shards() int { return len(l.tags) }

// Own begins the name of every key that Fencepost keeps under prefix.
func Own(prefix string) string { return prefix + ":{" }

// Locks begins the name of each lease lock's keys.
func Locks(prefix string) string { return Own(prefix) + "locks}:" }

// TokenCounter names the counter of fencing tokens, which is never deleted.
func TokenCounter(prefix string) string { return Locks(prefix) + "counter" }

// ShardOf picks the shard of a key in a domain, or of an event in a topic.
func (l Layout) ShardOf(domain, key string) int {
	if len(l.tags) == 1 {
		return 0
	}
	return int(uint64(crc32.ChecksumIEEE([]byte(domain+":"+key))) % uint64(len(l.tags)))
}

// Ref locates the fence of key, which is already encoded.
func (l Layout) Ref(domain, key string) Ref {
	shard := l.ShardOf(domain, key)
	return Ref{Domain: domain, Key: key, Shard: shard, Name: l.Fence(shard, domain, key)}
}

// Fence names the fence of key in shard.
func (l Layout) Fence(shard int, domain, key string) string {
	return Bound(l.tags[shard] + "fence:" + domain + ":" + key)
}

// Fences begins the name of each of a domain's fences in shard.
func (l Layout) Fences(shard int, domain string) string {
	return l.tags[shard] + "fence:" + domain + ":"
}

// Entry names a cached value. It lives in the shard of its first source.
func (l Layout) Entry(shard int, cache, key string) string {
	return Bound(l.tags[shard] + "entry:" + cache + ":" + key)
}

// Domain names the record that holds a domain's floor and definition.
func (l Layout) Domain(shard int, domain string) string { return l.tags[shard] + "domain:" + domain }

// Record names the shard's record: format, shard count, arming and floor.
func (l Layout) Record(shard int) string { return l.tags[shard] + "shard" }

// State names the hash of the shard's counters and checkpoint.
func (l Layout) State(shard int) string { return l.tags[shard] + "state" }

// Pending names the shard's reservation index.
func (l Layout) Pending(shard int) string { return l.tags[shard] + "pending" }

// Invalidations names the shard's stream of invalidations.
func (l Layout) Invalidations(shard int) string { return l.tags[shard] + "invalidations" }

// Events names the shard's stream of outbox events.
func (l Layout) Events(shard int) string { return l.tags[shard] + "events" }

// Receipt names the short-lived key that makes a repeated Set or Remove harmless.
func (l Layout) Receipt(shard int, token string) string { return l.tags[shard] + "receipt:" + token }

// Bound shortens a name to MaxName bytes, ending it in the SHA-256 of the whole.
func Bound(name string) string {
	if len(name) <= MaxName {
		return name
	}
	sum := sha256.Sum256([]byte(name))
	return name[:MaxName-len(hashMark)-2*len(sum)] + hashMark + hex.EncodeToString(sum[:])
}

// Hashed reports whether Bound shortened name, so that its key cannot be read back from it.
func Hashed(name string) bool { return len(name) == MaxName && strings.Contains(name, hashMark) }
