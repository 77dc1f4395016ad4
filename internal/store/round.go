package store

import (
	"context"

	"github.com/fencepost-cdc/fencepost/internal/keys"
)

var readScript = script(readOnly, "replid", "read")

// round is one trip to Redis for the fences of any number of readers.
type round struct {
	refs   []keys.Ref
	scopes []scope
	// scopeOf and raw are parallel to refs.
	scopeOf []int32
	raw     []string
	done    chan struct{}
	err     error
}

// scope is a domain in a shard. Its records are read once per round.
type scope struct {
	shard  int
	name   string
	record Record
	domain domainRecord
	// distrust is why the shard cannot serve reads, if it cannot.
	distrust error
}

func newRound(size int) *round {
	return &round{refs: make([]keys.Ref, 0, size), scopeOf: make([]int32, 0, size)}
}

// add returns the index of the first of refs.
func (r *round) add(refs []keys.Ref) int {
	first := len(r.refs)
	r.refs = append(r.refs, refs...)
	for _, ref := range refs {
		at := int32(0)
		for _, sc := range r.scopes {
			if sc.shard == ref.Shard && sc.name == ref.Domain {
				break
			}
			at++
		}
		if int(at) == len(r.scopes) {
			r.scopes = append(r.scopes, scope{shard: ref.Shard, name: ref.Domain})
		}
		r.scopeOf = append(r.scopeOf, at)
	}
	return first
}

func (r *round) recordOf(i int) Record { return r.scopes[r.scopeOf[i]].record }

func (r *round) reading(i int) Reading {
	sc := &r.scopes[r.scopeOf[i]]
	return reading(sc.record, sc.domain, r.raw[i])
}

// readings fills out from index first on, unless one of their shards cannot be trusted.
func (r *round) readings(first int, out []Reading) error {
	if r.err != nil {
		return r.err
	}
	for i := range out {
		if err := r.scopes[r.scopeOf[first+i]].distrust; err != nil {
			return err
		}
		out[i] = r.reading(first + i)
	}
	return nil
}

// observe records what one reply said of a scope. Of several replies the most careful view wins.
func (sc *scope) observe(replID, record, domain string, shards int, first bool) {
	shard, dom := parseRecord(record), parseDomain(domain)
	if err := shard.trust(replID, shards); err != nil {
		sc.distrust = err
	}
	if !first {
		shard.Floor, dom.floor = max(shard.Floor, sc.record.Floor), max(dom.floor, sc.domain.floor)
		if dom.fingerprint != sc.domain.fingerprint {
			dom.fingerprint = ""
		}
	}
	sc.record, sc.domain = shard, dom
}

// scriptCalls splits the round into calls of read.lua: one scope each, a chunk at a time.
func (s *Store) scriptCalls(r *round) []*call {
	var calls []*call
	open := make([]*call, len(r.scopes))
	for i, ref := range r.refs {
		c := open[r.scopeOf[i]]
		if c == nil || len(c.items) == readChunk {
			c = &call{keys: []string{s.Record(ref.Shard), s.Domain(ref.Shard, ref.Domain)}}
			open[r.scopeOf[i]], calls = c, append(calls, c)
		}
		c.items, c.keys = append(c.items, i), append(c.keys, ref.Name)
	}
	return calls
}

func (s *Store) takeReplies(r *round, calls []*call, replies [][]string) {
	r.raw = make([]string, len(r.refs))
	observed := make([]bool, len(r.scopes))
	for n, c := range calls {
		reply, at := replies[n], r.scopeOf[c.items[0]]
		r.scopes[at].observe(reply[0], reply[1], reply[2], s.Shards(), !observed[at])
		observed[at] = true
		for j, i := range c.items {
			r.raw[i] = reply[3+j]
		}
	}
}

// readByScript works on any connection, since each reply carries its server's replication id.
func (s *Store) readByScript(ctx context.Context, r *round) error {
	calls := s.scriptCalls(r)
	replies, err := s.run(ctx, readScript, calls...)
	if err == nil {
		s.takeReplies(r, calls, replies)
	}
	return err
}
