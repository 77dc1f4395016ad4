package worker

import (
	"context"
	"errors"
	"fmt"

	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/sql"
)

// install migrates, registers and publishes. Publications come before any slot: PostgreSQL cannot
// decode a change that is older than its publication.
func (s *session) install(ctx context.Context) (published deployment.Published, err error) {
	if err := within(ctx, checkTimeout, s.makeWay); err != nil {
		return published, err
	}
	if err := within(ctx, bulkTimeout, s.migrate); err != nil {
		return published, err
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if err := deployment.Register(ctx, s.Pool, s.Config); err != nil {
		return published, err
	}
	// Of two first starts with configs that conflict, only one has registered.
	if _, err := s.shardsWithoutConflict(ctx); err != nil {
		return published, err
	}
	if s.deployment, err = registry.Load(ctx, s.Pool, s.Config.Redis.Prefix); err != nil {
		return published, err
	}
	if published, err = s.keeper.Publish(ctx); err != nil {
		return published, err
	}
	var exist bool
	s.publications, exist = published.Identity()
	// Later on, a table that cannot be published only closes its own domains.
	if blocking := published.Findings.Errors(); len(blocking) > 0 && (!exist || s.deployment.Epoch == 0) {
		return published, blocking
	}
	if !exist {
		return published, fmt.Errorf("the publications could not be made: %s", published.Findings.Error())
	}
	return published, nil
}

// makeWay checks again what a standby may have checked days ago, and drops the slots left from a
// time in wal mode, which would retain WAL for ever.
func (s *session) makeWay(ctx context.Context) error {
	if _, err := s.shardsWithoutConflict(ctx); err != nil || s.conn != nil {
		return err
	}
	d, err := registry.Load(ctx, s.Pool, s.Config.Redis.Prefix)
	if errors.Is(err, registry.ErrNotSetUp) {
		return nil
	}
	if err != nil || d.Polls() {
		return err
	}
	return s.dropSlots(ctx)
}

func (s *session) migrate(ctx context.Context) error {
	if err := sql.Migrate(ctx, s.Pool); err != nil {
		return err
	}
	return repair.MigrateJobs(ctx, s.Pool)
}

// shardsWithoutConflict reads the shards, and fails if either server contradicts the config.
func (s *session) shardsWithoutConflict(ctx context.Context) ([]store.Progress, error) {
	shards, err := s.Store.Progress(ctx)
	if err != nil {
		return nil, err
	}
	conflicts, err := deployment.Conflicts(ctx, s.Pool, s.Config, shards)
	if err == nil && len(conflicts) > 0 {
		return nil, conflicts
	}
	return shards, err
}
