package store

import (
	"bytes"
	"context"
	"slices"
	"strconv"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// MaxBatch is the most changes that one call should carry.
const MaxBatch = 500

var applyScript = script(grows, "lib", "apply")

// Op is the op field of the invalidations stream.
type Op string

// Truncate and Reset have no key: they raise the domain's floor.
const (
	Insert     Op = "insert"
	Update     Op = "update"
	Delete     Op = "delete"
	Invalidate Op = "invalidate"
	Truncate   Op = "truncate"
	Reset      Op = "reset"
)

// Change is one entry of the invalidations stream, with its effect on a fence.
type Change struct {
	Op     Op
	Domain string
	Key    string
	// Version is in decimal, or empty.
	Version string
	// Sparse leaves a missing fence missing.
	Sparse bool
	XID    uint32
	At     xact.Position
}

// Event is one entry of the events stream.
type Event struct {
	ID, Topic, Key, Type, Payload string
	At                            xact.Position
}

// Batch is work for Apply, in commit order.
type Batch struct {
	Changes []Change
	Events  []Event
	// Owner is the worker that claimed the checkpoints. With none they are neither checked nor moved.
	Owner string
	// From holds each shard's checkpoint. What lies before it is a duplicate, and dropped.
	From []xact.Position
	// To is the position after the batch. Witness names the last transaction before it.
	To      xact.Position
	Witness string
	// MaxLen trims the invalidations stream, if above zero.
	MaxLen int
	// Replay only starts new generations, and marks the entries.
	Replay bool
}

// Encoded is a Batch ready to be sent, as often as need be.
type Encoded struct {
	calls []*call
	owned bool
}

// shardBatch gathers one shard's part of a batch.
type shardBatch struct {
	domains []string
	sparse  []bool
	changes []*Change
	events  []*Event
}

// runs groups neighbouring changes that differ only in key and version.
func (part *shardBatch) runs() [][]*Change {
	var runs [][]*Change
	for start, i := 0, 1; i <= len(part.changes); i++ {
		if a := part.changes[start]; i == len(part.changes) || part.changes[i].At.LSN != a.At.LSN ||
			part.changes[i].XID != a.XID || part.changes[i].Op != a.Op || part.changes[i].Domain != a.Domain {
			runs, start = append(runs, part.changes[start:i]), i
		}
	}
	return runs
}

// Encode splits a batch by shard and serializes it.
func (s *Store) Encode(b *Batch) Encoded {
	parts := make([]shardBatch, s.Shards())
	fresh := func(shard int, at xact.Position) bool { return b.Owner == "" || !at.Before(b.From[shard]) }
	for i := range b.Changes {
		c := &b.Changes[i]
		first, last := 0, s.Shards()-1
		if c.Op != Truncate && c.Op != Reset {
			first = s.ShardOf(c.Domain, c.Key)
			last = first
		}
		for shard := first; shard <= last; shard++ {
			if part := &parts[shard]; fresh(shard, c.At) {
				if !slices.Contains(part.domains, c.Domain) {
					part.domains, part.sparse = append(part.domains, c.Domain), append(part.sparse, c.Sparse)
				}
				part.changes = append(part.changes, c)
			}
		}
	}
	for i := range b.Events {
		e := &b.Events[i]
		if shard := s.ShardOf(e.Topic, e.Key); fresh(shard, e.At) {
			parts[shard].events = append(parts[shard].events, e)
		}
	}
	encoded := Encoded{owned: b.Owner != ""}
	for shard := range parts {
		part := &parts[shard]
		if len(part.changes)+len(part.events) > 0 || (b.Owner != "" && b.From[shard].Before(b.To)) {
			encoded.calls = append(encoded.calls, s.encodeShard(b, shard, part))
		}
	}
	return encoded
}

// encodeShard is on the hot path, hence typed writes in place of reflection. A bytes.Buffer cannot fail.
func (s *Store) encodeShard(b *Batch, shard int, part *shardBatch) *call {
	c := s.newCall(shard)
	c.keys = append(slices.Grow(c.keys, 1+len(part.domains)+len(part.changes)), s.Events(shard))
	buf := bytes.NewBuffer(make([]byte, 0, 256+48*len(part.changes)))
	enc := msgpack.GetEncoder()
	defer msgpack.PutEncoder(enc)
	enc.Reset(buf)
	texts := func(values ...string) {
		for _, value := range values {
			_ = enc.EncodeString(value)
		}
	}

	var from xact.Position
	if b.Owner != "" {
		from = b.From[shard]
	}
	texts(b.Owner, from.String(), b.To.String(), b.Witness, strconv.Itoa(b.MaxLen))
	_ = enc.EncodeBool(b.Replay)
	_ = enc.EncodeArrayLen(len(part.domains))
	texts(part.domains...)
	_ = enc.EncodeArrayLen(len(part.domains))
	for i, domain := range part.domains {
		_ = enc.EncodeBool(part.sparse[i])
		c.addKey(s.Domain(shard, domain))
	}

	runs := part.runs()
	fences := make(map[string]int64, len(part.changes))
	_ = enc.EncodeArrayLen(5*len(runs) + 3*len(part.changes))
	for _, run := range runs {
		first, lsn := run[0], ""
		if first.At.LSN != 0 {
			lsn = first.At.LSN.String()
		}
		texts(string(first.Op))
		_ = enc.EncodeInt(int64(slices.Index(part.domains, first.Domain) + 1))
		texts(lsn)
		_ = enc.EncodeUint(uint64(first.XID))
		_ = enc.EncodeInt(int64(len(run)))
		for _, change := range run {
			var at int64
			if change.Op != Truncate && change.Op != Reset {
				name := s.Fence(shard, change.Domain, change.Key)
				if at = fences[name]; at == 0 {
					at = int64(len(fences) + 1)
					fences[name] = at
					c.addKey(name)
				}
			}
			_ = enc.EncodeInt(at)
			texts(change.Key, change.Version)
		}
	}
	_ = enc.EncodeArrayLen(6 * len(part.events))
	for _, e := range part.events {
		texts(e.ID, e.Topic, e.Key, e.Type, e.Payload, e.At.LSN.String())
	}
	c.arg = buf.Bytes()
	return c
}

// Apply sends a batch. Each shard takes its part whole or not at all, and only once if the batch has an Owner.
func (s *Store) Apply(ctx context.Context, e Encoded) error {
	var replies [][]string
	var err error
	if e.owned {
		// Only the worker owns a checkpoint, and its client honours deadlines, which saves Bounded's goroutine.
		limited, cancel := context.WithTimeout(ctx, s.timeout)
		defer cancel()
		replies, err = evaluate(limited, s.rdb, applyScript, e.calls)
	} else {
		replies, err = s.run(ctx, applyScript, e.calls...)
	}
	for _, reply := range replies {
		if reply[0] != "ok" {
			return ErrMoved
		}
	}
	return Classify(err)
}

// Announce applies changes that come from no WAL position: an invalidation by hand, or by an application.
func (s *Store) Announce(ctx context.Context, changes ...Change) error {
	for part := range slices.Chunk(changes, MaxBatch) {
		if err := s.Apply(ctx, s.Encode(&Batch{Changes: part})); err != nil {
			return err
		}
	}
	return nil
}
