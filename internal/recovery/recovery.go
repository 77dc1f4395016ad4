// Package recovery makes shards trustworthy again after Redis may have lost data.
// Clients and the worker run the same steps, so it works with the worker down.
package recovery

import (
	"context"
	"fmt"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

const pollInterval = 25 * time.Millisecond

// Rearm holds the shards that need it, waits for the fenced writers that were open at that moment,
// and then raises the shards' floors. It returns how many it armed; others may have armed the rest.
func Rearm(ctx context.Context, db xact.Querier, s *store.Store) (int, error) {
	// Checked first, so that a process left over from a teardown or a resize writes nothing.
	if _, err := deployment(ctx, db, s); err != nil {
		return 0, err
	}
	tickets, err := s.Hold(ctx)
	if err != nil || len(tickets) == 0 {
		return 0, err
	}
	if err := awaitWriters(ctx, db); err != nil {
		return 0, err
	}
	// Read again after Hold: a definition that changes from here on voids the tickets.
	d, err := deployment(ctx, db, s)
	if err != nil {
		return 0, err
	}
	// Before the first epoch nothing was ever cached, so there is nothing to announce.
	return s.Arm(ctx, tickets, Definitions(d.Domains), d.Epoch > 0)
}

// Definitions is what the shards should record of domains.
func Definitions(domains map[string]*registry.Domain) []store.Definition {
	defs := make([]store.Definition, 0, len(domains))
	for _, d := range domains {
		defs = append(defs, store.Definition{Name: d.Name, Fingerprint: d.Fingerprint, Open: d.Problem == ""})
	}
	return defs
}

func deployment(ctx context.Context, db xact.Querier, s *store.Store) (*registry.Deployment, error) {
	d, err := registry.Load(ctx, db, s.Prefix())
	if err == nil && d.Shards != s.Shards() {
		return nil, fmt.Errorf("%w: the deployment has %d shards, not %d", store.ErrOutdated, d.Shards, s.Shards())
	}
	return d, err
}

func awaitWriters(ctx context.Context, db xact.Querier) error {
	waiting, err := xact.OpenWriters(ctx, db)
	for err == nil && len(waiting) > 0 {
		if !wait.For(ctx, pollInterval) {
			return fmt.Errorf("%d fenced writers from before the loss are still open: %w", len(waiting), ctx.Err())
		}
		var open xact.Writers
		open, err = xact.OpenWriters(ctx, db)
		waiting = waiting.Among(open)
	}
	return err
}
