package cache

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/client"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// Write changes key's row under a reservation, as [fence.Coordinator.Write] does, and caches the result.
// fn inserts or updates the row with the given version and returns the value as Load would now
// read it, or deletes the row and returns anything. If there was no row and fn makes none, as when
// an UPDATE matches nothing, Write rolls back and returns ErrNotFound.
func (c *Cache[K, V]) Write(ctx context.Context, key K, fn func(ctx context.Context, tx pgx.Tx, version int64) (V, error)) (V, error) {
	var value, zero V
	if err := c.s.direct("Write"); err != nil {
		return zero, err
	}
	err := (*fence.Coordinator)(c.s.core).Write(ctx, func(ctx context.Context, tx pgx.Tx, w *fence.Writer) error {
		version, err := w.Reserve(ctx, fence.KeyOf(c.s.options.Domain, key))
		if err != nil {
			return err
		}
		if value, err = fn(ctx, tx, version); err != nil {
			return err
		}
		return c.s.fill(ctx, (*client.Writer)(w), key, value, ErrNotFound)
	})
	if err != nil {
		return zero, err
	}
	return value, nil
}

// Fill caches value once w has committed, at no further round trip. w must have reserved key, and
// value must be what Load would read. Nothing is cached for a deleted row, or a domain with no version column.
func (c *Cache[K, V]) Fill(ctx context.Context, w *fence.Writer, key K, value V) error {
	return c.s.fill(ctx, (*client.Writer)(w), key, value, nil)
}

func (s *shared[K, V]) fill(ctx context.Context, writer *client.Writer, key K, value V, noRow error) error {
	if err := s.direct("Fill"); err != nil {
		return err
	}
	if !writer.Of(s.core) {
		return fmt.Errorf("cache %s: %w: the Writer belongs to another Coordinator", s.options.Name, fence.ErrInvalid)
	}
	o, err := s.resolve(ctx, writer.Ask(), key)
	if err != nil {
		return err
	}
	fill := client.Fill{NoRow: noRow, L1: func(stamp store.Stamp, loaded, checked client.Instant) {
		if o.domains[0].Problem == "" {
			s.keep(key, s.newEntry(o, value, []store.Stamp{stamp}, loaded, checked))
		}
	}}
	if payload := s.payloadIfAny(value); payload != nil {
		fill.L2 = func(stamp store.Stamp) store.Fill {
			return store.Fill{Name: o.name, Entry: store.EncodeEntry(o.id, []store.Stamp{stamp}, payload), TTL: s.l2TTL()}
		}
	}
	return writer.AddFill(o.refs[0], fill)
}

// Set stores a value of a domain with no table, for every node. It lasts until its L2 TTL ends,
// it is invalidated, or Redis loses data.
func (c *Cache[K, V]) Set(ctx context.Context, key K, value V) error {
	payload, err := c.s.payload(value)
	if err != nil {
		return err
	}
	return c.s.put(ctx, "Set", key, payload, func(o *origin, stamp store.Stamp, checked client.Instant) {
		c.s.keep(key, c.s.newEntry(o, value, []store.Stamp{stamp}, checked, checked))
	})
}

// Remove removes a value of a domain with no table, for every node.
func (c *Cache[K, V]) Remove(ctx context.Context, key K) error {
	return c.s.put(ctx, "Remove", key, nil, func(*origin, store.Stamp, client.Instant) { c.s.l1.Invalidate(key) })
}

func (s *shared[K, V]) put(ctx context.Context, method string, key K, payload []byte, then func(*origin, store.Stamp, client.Instant)) error {
	if err := s.direct(method); err != nil {
		return err
	}
	o, err := s.resolve(ctx, registry.Ask(s.core.Pool()), key)
	if err != nil {
		return err
	}
	if o.domains[0].HasTable() || s.options.L2.Disabled {
		return fmt.Errorf("cache %s: %w: %s needs L2 and a domain with no table; change a row with Write", s.options.Name, fence.ErrInvalid, method)
	}
	// Dropped afterwards, or a reader could vouch for the old value in between.
	defer s.core.Drop(o.refs[0])
	checked := client.Now()
	stamp, err := o.view.Store.Put(ctx, o.refs[0], o.name, payload, s.l2TTL())
	s.core.Count(o.refs[0].Domain, "put", err)
	if err != nil {
		s.core.Failed(err)
		return fmt.Errorf("cache %s: %s: %w", s.options.Name, method, err)
	}
	then(o, stamp, checked)
	return nil
}

// direct refuses a method that needs the cache's keys to be those of one domain.
func (s *shared[K, V]) direct(method string) error {
	if s.options.Sources != nil {
		return fmt.Errorf("cache %s: %w: a derived value has no %s; write its sources", s.options.Name, fence.ErrInvalid, method)
	}
	return nil
}
