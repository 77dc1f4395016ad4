package cache

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/client"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// maxPayload is the largest encoded value that goes to L2. Larger ones would stall every reader of Redis.
const maxPayload = 8 << 20

// origin is where one key's value comes from, under one view of the definitions.
type origin struct {
	view    *client.View
	refs    []keys.Ref
	domains []*registry.Domain
	// id identifies the sources inside an L2 entry, and name is that entry's Redis key.
	id, name string
}

// entry is a value in L1. Only checked changes once it is there.
type entry[V any] struct {
	// marks holds the first source's, so that the common hit reads nothing else.
	marks     [3]*client.Mark
	moreMarks []*client.Mark
	// checked is an instant before the entry was last found valid.
	checked atomic.Int64
	// loaded is an instant before this process read the value from PostgreSQL, or Never.
	loaded client.Instant
	// stamps is nil if the value was loaded without Redis. No fence admits it then.
	stamps []store.Stamp
	value  V
	origin *origin
}

func (s *shared[K, V]) keysOf(key K) ([]client.Key, error) {
	if s.options.Sources == nil {
		return []client.Key{{Domain: s.options.Domain, Parts: []any{key}}}, nil
	}
	sources := s.options.Sources(key)
	if len(sources) == 0 {
		return nil, fmt.Errorf("cache %s: %w: Sources returned none", s.options.Name, fence.ErrBadKey)
	}
	wanted := make([]client.Key, len(sources))
	for i, source := range sources {
		wanted[i] = client.Key(source)
	}
	return wanted, nil
}

func (s *shared[K, V]) resolve(ctx context.Context, ask registry.AskText, key K) (*origin, error) {
	wanted, err := s.keysOf(key)
	if err != nil {
		return nil, err
	}
	view, sources, err := s.core.Resolve(ctx, ask, wanted)
	if err != nil {
		return nil, fmt.Errorf("cache %s: %w", s.options.Name, err)
	}
	o := &origin{view: view}
	for _, source := range sources {
		o.refs, o.domains = append(o.refs, source.Ref), append(o.domains, source.Domain)
	}
	text := o.refs[0].Key
	if s.options.Sources != nil {
		parts, err := keys.Parts(key)
		if err != nil {
			return nil, fmt.Errorf("cache %s: %w: %w", s.options.Name, fence.ErrBadKey, err)
		}
		text = keys.Join(keys.Texts(parts)...)
	}
	o.id, o.name = store.SourcesID(o.refs), view.Store.Entry(o.refs[0].Shard, s.l2Name, text)
	return o, nil
}

// open reports whether the worker keeps these fences under the definitions that we know.
func (o *origin) open(fences []store.Reading) bool {
	for i, d := range o.domains {
		if d.Problem != "" || fences[i].Fingerprint != d.Fingerprint {
			return false
		}
	}
	return true
}

func (o *origin) admits(fences []store.Reading, stamps []store.Stamp) bool {
	if len(stamps) != len(o.refs) || len(fences) != len(o.refs) || !o.open(fences) {
		return false
	}
	for i, stamp := range stamps {
		if !fences[i].Admits(stamp) {
			return false
		}
	}
	return true
}

func (s *shared[K, V]) newEntry(o *origin, value V, stamps []store.Stamp, loaded, checked client.Instant) *entry[V] {
	e := &entry[V]{marks: s.core.Marks(o.refs[0]), loaded: loaded, stamps: stamps, value: value, origin: o}
	for _, ref := range o.refs[1:] {
		marks := s.core.Marks(ref)
		e.moreMarks = append(e.moreMarks, marks[:]...)
	}
	e.checked.Store(int64(checked))
	return e
}

// void reports whether an invalidation may have touched a source since the entry was checked.
func (e *entry[V]) void() bool {
	checked := client.Instant(e.checked.Load())
	for _, mark := range e.moreMarks {
		if mark.Since(checked) {
			return true
		}
	}
	return e.marks[0].Since(checked) || e.marks[1].Since(checked) || e.marks[2].Since(checked)
}

// newerThan reports whether e is known to be ahead of other.
func (e *entry[V]) newerThan(other *entry[V]) bool {
	if e.origin.view != other.origin.view {
		return false
	}
	if len(e.stamps) == len(other.stamps) {
		for i, stamp := range e.stamps {
			if theirs := other.stamps[i]; stamp.Generation != theirs.Generation {
				break
			} else if stamp.Version != theirs.Version {
				return stamp.Version.AtLeast(theirs.Version)
			}
		}
	}
	// Otherwise the one that was loaded, or else found valid, after the other had been.
	return e.loaded > client.Instant(other.checked.Load()) || (other.loaded == client.Never && e.checked.Load() > other.checked.Load())
}

// keep stores e in L1, unless a newer entry is there.
func (s *shared[K, V]) keep(key K, e *entry[V]) {
	s.l1.Compute(key, func(old *entry[V], found bool) (*entry[V], otter.ComputeOp) {
		if found && old.newerThan(e) {
			s.metrics.StaleWrites.WithLabelValues(s.options.Name, "l1").Inc()
			return old, otter.CancelOp
		}
		return e, otter.WriteOp
	})
}

// payload encodes a value for L2.
func (s *shared[K, V]) payload(value V) ([]byte, error) {
	data, err := s.options.Codec.Marshal(value)
	if err == nil && len(data) > maxPayload {
		err = fmt.Errorf("%d bytes are above the limit of %d", len(data), maxPayload)
	}
	if err != nil {
		return nil, fmt.Errorf("cache %s: %w: encode a value for L2: %w", s.options.Name, fence.ErrInvalid, err)
	}
	return append([]byte{}, data...), nil
}

// payloadIfAny is payload for a fill, which is never worth an error. It returns nil if there is to be none.
func (s *shared[K, V]) payloadIfAny(value V) []byte {
	if s.options.L2.Disabled {
		return nil
	}
	data, err := s.payload(value)
	if err != nil {
		s.warned.Do(func() { s.core.Settings().Log.Warn("fencepost: a value stays out of L2", "error", err) })
	}
	return data
}

func (s *shared[K, V]) l2TTL() time.Duration {
	return s.options.L2.TTL + rand.N(s.options.L2.Jitter+1) //nolint:gosec // jitter
}
