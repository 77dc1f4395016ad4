package client

import (
	"context"

	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// Invalidate starts a new generation for each key, and tells every node.
func (c *Core) Invalidate(ctx context.Context, wanted []Key) error {
	view, sources, err := c.Resolve(ctx, registry.Ask(c.pool), wanted)
	if err != nil {
		return err
	}
	changes := make([]store.Change, len(sources))
	for i, s := range sources {
		// Nothing can be cached under a fence that is missing, so none is made.
		changes[i] = store.Change{Op: store.Invalidate, Domain: s.Ref.Domain, Key: s.Ref.Key, Sparse: true}
	}
	err = c.announce(ctx, view, changes...)
	for _, s := range sources {
		c.Drop(s.Ref)
	}
	return err
}

// InvalidateAll raises a domain's floor, and tells every node.
func (c *Core) InvalidateAll(ctx context.Context, domain string) error {
	if _, err := c.Domain(ctx, domain); err != nil {
		return err
	}
	err := c.announce(ctx, c.View(), store.Change{Op: store.Reset, Domain: domain})
	c.local.domain(domain).set(Now())
	return err
}

func (c *Core) announce(ctx context.Context, view *View, changes ...store.Change) error {
	err := view.Store.Announce(ctx, changes...)
	c.Failed(err)
	for _, change := range changes {
		c.Count(change.Domain, "invalidate", err)
	}
	return err
}
