package store

import (
	"context"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/keys"
)

// placeholderTTL is how long a fence that only a reader has touched outlives its load.
const placeholderTTL = time.Minute

var (
	prepareScript = script(grows, "replid", "lib", "prepare")
	raiseScript   = script(grows, "lib", "entry", "raise")
)

// Wanted is an L2 entry to fetch. It lives in the shard of the source at index Source.
type Wanted struct {
	Source int
	Name   string
}

// Prepare gives each source a generation, as must happen before it is loaded, and fetches L2 entries.
// A refresh above zero extends the life of the entries and placeholders found.
func (s *Store) Prepare(ctx context.Context, refs []keys.Ref, wanted []Wanted, refresh time.Duration) ([]Reading, []string, error) {
	calls := s.split(len(refs), func(i int) keys.Ref { return refs[i] })
	callOf := make([]*call, len(refs))
	for _, c := range calls {
		c.pack(list{len(c.items), millis(placeholderTTL), millis(refresh)})
		for _, i := range c.items {
			callOf[i] = c
		}
	}
	entriesOf := map[*call][]int{}
	for i, w := range wanted {
		c := callOf[w.Source]
		c.addKey(w.Name)
		entriesOf[c] = append(entriesOf[c], i)
	}
	replies, err := s.run(ctx, prepareScript, calls...)
	if err != nil {
		return nil, nil, err
	}
	readings, entries := make([]Reading, len(refs)), make([]string, len(wanted))
	for n, c := range calls {
		reply := replies[n]
		record := parseRecord(reply[1])
		if err := record.trust(reply[0], s.Shards()); err != nil {
			return nil, nil, err
		}
		for j, i := range c.items {
			readings[i] = reading(record, parseDomain(reply[2+2*j]), reply[3+2*j])
		}
		for j, i := range entriesOf[c] {
			entries[i] = reply[2+2*len(c.items)+j]
		}
	}
	return readings, entries, nil
}

// Loaded is what a reader found in PostgreSQL for one source.
type Loaded struct {
	Ref keys.Ref
	// Was is the fence as read before the load.
	Was   Fence
	Found bool
	// Version is none if the loader cannot tell it.
	Version Version
	// TTL is that of the entry. A placeholder is kept as long.
	TTL time.Duration
	// Entry is stored under EntryName, if that is set and the fence still admits it.
	EntryName, Entry string
}

// Raised is what became of a Loaded.
type Raised struct {
	// Repair is none, recorded, raised, finalized, lowered or gone; or stale if the fence has moved on.
	Repair string
	// Current reports that the fence admits what was loaded, and that no newer entry was in L2.
	Current bool
}

// Raise repairs fences from loaded rows and fills L2.
func (s *Store) Raise(ctx context.Context, loaded []Loaded) ([]Raised, error) {
	calls := s.split(len(loaded), func(i int) keys.Ref { return loaded[i].Ref })
	packItems(calls, nil, func(c *call, i int) list {
		l, token, entryIndex := loaded[i], "", 0
		if l.Was.Pending != nil {
			token = l.Was.Pending.Token
		}
		if l.EntryName != "" {
			entryIndex = c.addKey(l.EntryName)
		}
		return list{l.Ref.Member(), generationText(l.Was.Generation), l.Was.Version.String(), token,
			l.Found, l.Version.String(), millis(l.TTL), entryIndex, l.Entry}
	})
	replies, err := s.run(ctx, raiseScript, calls...)
	if err != nil {
		return nil, err
	}
	raised := make([]Raised, len(loaded))
	for n, c := range calls {
		for j, i := range c.items {
			raised[i] = Raised{Repair: replies[n][2*j], Current: replies[n][2*j+1] != ""}
		}
	}
	return raised, nil
}

// Inspect reads fences whether or not their shard is armed. It is for repair, never for serving reads.
func (s *Store) Inspect(ctx context.Context, refs []keys.Ref) ([]Reading, error) {
	r := newRound(len(refs))
	r.add(refs)
	if err := s.readByScript(ctx, r); err != nil {
		return nil, err
	}
	readings := make([]Reading, len(refs))
	for i := range readings {
		if r.recordOf(i).newer {
			return nil, ErrNewer
		}
		readings[i] = r.reading(i)
	}
	return readings, nil
}
