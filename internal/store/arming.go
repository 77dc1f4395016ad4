package store

import (
	"context"
	"fmt"
	"slices"
	"strconv"
)

var (
	holdScript   = script(tidies, "replid", "lib", "hold")
	armScript    = script(tidies, "replid", "lib", "arm")
	defineScript = script(tidies, "lib", "define")
)

// Definition is what each shard records of a domain.
type Definition struct {
	Name, Fingerprint string
	// Open lets readers use the domain's fences.
	Open bool
	// Reset raises the floor even if the record is already right.
	Reset bool
}

func (s *Store) definitions(c *call, defs []Definition) list {
	records := make(list, len(defs))
	for i, def := range defs {
		state := "closed"
		if def.Open {
			state = "open"
		}
		c.addKey(s.Domain(c.shard, def.Name))
		records[i] = list{def.Fingerprint, state, def.Name, def.Reset}
	}
	return records
}

// Define writes the domain records, and returns the names of the domains that this reset.
func (s *Store) Define(ctx context.Context, defs []Definition) ([]string, error) {
	replies, err := s.run(ctx, defineScript, s.everyShard(func(c *call) { c.pack(s.definitions(c, defs)) })...)
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(replies...)))), err
}

// Tickets maps each shard that is being recovered to the ticket that Arm needs.
type Tickets map[int]string

// Hold finds the shards that may have lost data, and marks them. A writer that holds a lost
// reservation was open before Hold returned.
func (s *Store) Hold(ctx context.Context) (Tickets, error) { return s.hold(ctx, s.Shards(), false) }

// Resize holds every shard and stamps it with a new shard count, which shuts out whoever uses another.
func (s *Store) Resize(ctx context.Context, shards int) error {
	_, err := s.hold(ctx, shards, true)
	return err
}

func (s *Store) hold(ctx context.Context, shards int, force bool) (Tickets, error) {
	replies, err := s.run(ctx, holdScript, s.everyShard(func(c *call) { c.pack(list{strconv.Itoa(shards), force}) })...)
	tickets := Tickets{}
	for shard, reply := range replies {
		switch reply[0] {
		case "outdated":
			return nil, fmt.Errorf("%w: Redis holds %s shards under this prefix, not %d", ErrOutdated, reply[1], shards)
		case "held":
			tickets[shard] = reply[1]
		}
	}
	return tickets, err
}

// Arm raises the floors of held shards and opens them for reads. It returns how many it armed:
// a ticket is void if someone else was first, or if the shard or its definitions changed again.
func (s *Store) Arm(ctx context.Context, tickets Tickets, defs []Definition, announce bool) (int, error) {
	var calls []*call
	for shard, ticket := range tickets {
		c := s.newCall(shard)
		c.pack(list{ticket, announce, s.definitions(c, defs)})
		calls = append(calls, c)
	}
	replies, err := s.run(ctx, armScript, calls...)
	armed := 0
	for _, reply := range replies {
		if reply[0] != "" {
			armed++
		}
	}
	return armed, err
}
