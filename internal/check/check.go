// Package check finds everything that would stop a worker, or weaken it, without changing anything.
// `cdcworker check` prints the findings, and `cdcworker run` refuses to start on the same ones.
package check

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/decoder"
	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// Target is what is checked.
type Target struct {
	Config     *config.Config
	Pool       *pgxpool.Pool
	Store      *store.Store
	RulesRedis redis.UniversalClient
	Engine     *rules.Engine
}

// Startup returns the findings that stop a worker, and warnings. An error means that a server is
// out of reach for now, and the worker tries again.
func Startup(ctx context.Context, t Target) (catalog.Findings, error) {
	var found catalog.Findings
	shards, err := t.Store.Progress(ctx)
	if err != nil {
		return nil, err
	}
	if t.Config.Outbox.Mode != config.OutboxPoll {
		if found, err = SynchronousStandby(ctx, t.Pool); err != nil {
			return nil, err
		}
	}
	conflicts, err := deployment.Conflicts(ctx, t.Pool, t.Config, shards)
	if err != nil {
		return nil, err
	}
	plan, err := catalog.Inspect(ctx, t.Pool, t.Config, t.Engine)
	if err != nil {
		return nil, err
	}
	var known map[string]*registry.Domain
	if d, err := registry.Load(ctx, t.Pool, t.Config.Redis.Prefix); err == nil {
		known = d.Domains
	} else if !errors.Is(err, registry.ErrNotSetUp) {
		return nil, err
	}
	return append(append(found, conflicts...), plan.Blocking(known)...), nil
}

// SynchronousStandby finds out whether PostgreSQL would take the worker for a synchronous standby.
func SynchronousStandby(ctx context.Context, db xact.Querier) (catalog.Findings, error) {
	var names string
	if err := db.QueryRow(ctx, `SELECT current_setting('synchronous_standby_names')`).Scan(&names); err != nil || !decoder.WouldBeSynchronous(names) {
		return nil, err
	}
	return catalog.Findings{{
		Subject: "postgres",
		Problem: "synchronous_standby_names is '" + names + "', which matches the worker: commits would wait for it while it waits for them",
		Fix:     "list your real standbys by name: ALTER SYSTEM SET synchronous_standby_names = 'standby1'; SELECT pg_reload_conf();",
	}}, nil
}
