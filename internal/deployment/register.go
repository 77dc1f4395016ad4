// Package deployment makes PostgreSQL and Redis agree with a configuration: the deployment's record,
// its publications, its domains and its epochs. Only the leading worker uses it to write.
package deployment

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// Conflicts finds where cfg contradicts what is recorded, by this deployment or another. It changes nothing.
// shards is what Redis holds under the prefix; it may be empty if Redis is out of reach.
func Conflicts(ctx context.Context, db xact.Querier, cfg *config.Config, shards []store.Progress) (catalog.Findings, error) {
	var found catalog.Findings
	fail := func(fix, problem string, args ...any) {
		found = append(found, catalog.Finding{Subject: "deployment", Problem: fmt.Sprintf(problem, args...), Fix: fix})
	}
	// Slots first: a deployment is recorded before it makes them, so one that is starting right now is not mistaken.
	slots, err := existingSlots(ctx, db, cfg)
	if err != nil {
		return nil, err
	}
	records, err := recorded(ctx, db)
	if err != nil {
		return nil, err
	}
	ownID := ""
	for _, r := range records {
		if r.Prefix != cfg.Redis.Prefix {
			const fix = "give each deployment its own redis.prefix, postgres.slot, postgres.publication and domains; to change the prefix, run `cdcworker teardown` with the old one first"
			if cfg.Postgres.Overlaps(config.Postgres{Slot: r.Slot, Publication: r.Publication}) {
				slots = nil
				fail(fix, "slot %s and publication %s belong to the deployment with Redis prefix %q", r.Slot, r.Publication, r.Prefix)
			}
			for _, d := range cfg.Domains {
				if r.Domains[d.Name] {
					fail(fix, "domain %s belongs to the deployment with Redis prefix %q", d.Name, r.Prefix)
				}
			}
			continue
		}
		ownID = r.ID
		if r.Slot != cfg.Postgres.Slot || r.Publication != cfg.Postgres.Publication {
			fail("use those names, or another redis.prefix for a second deployment, or run `cdcworker teardown` first",
				"Redis prefix %q is in use with slot %s and publication %s", r.Prefix, r.Slot, r.Publication)
		}
		if r.Shards != cfg.Redis.Shards {
			fail(fmt.Sprintf("set redis.shards to %d, or stop the workers and run `cdcworker setup --reshard`", r.Shards),
				"redis.shards is %d, but the deployment has %d", cfg.Redis.Shards, r.Shards)
		}
	}
	if ownID == "" && len(slots) > 0 {
		fail("set postgres.slot to another name; if nothing needs that slot any more: SELECT pg_drop_replication_slot('"+slots[0]+"');",
			"slot %s exists, and no deployment in this database has made it", slots[0])
	}
	for _, shard := range shards {
		if shard.Deployment != "" && shard.Deployment != ownID {
			fail("choose another redis.prefix; if that deployment is gone for good, `cdcworker teardown --yes --force` clears the prefix",
				"Redis prefix %q belongs to another deployment, of another database or of a dropped schema (last led by %s)", cfg.Redis.Prefix, shard.Leader)
			break
		}
	}
	return found, nil
}

// existingSlots lists the slots that a first start would replace. When polling, a change of mode or a teardown would.
func existingSlots(ctx context.Context, db xact.Querier, cfg *config.Config) (names []string, _ error) {
	for _, name := range []string{cfg.Postgres.Slot, cfg.Postgres.ReplaySlot()} {
		slot, err := decoder.ReadSlot(ctx, db, name)
		if err != nil {
			return nil, err
		}
		if slot.Exists && !slot.Foreign {
			names = append(names, name)
		}
	}
	return names, nil
}

type record struct {
	Prefix, ID, Slot, Publication string
	Shards                        int
	Domains                       map[string]bool
}

func recorded(ctx context.Context, db xact.Querier) ([]record, error) {
	if version, err := registry.SchemaVersion(ctx, db); err != nil || version == 0 {
		return nil, err
	}
	rows, _ := db.Query(ctx, `
		SELECT prefix, id, slot, publication, shards, (SELECT jsonb_object_agg(name, true) FROM fencepost.domains d WHERE d.prefix = p.prefix)
		FROM fencepost.deployments p ORDER BY prefix`)
	records, err := pgx.CollectRows(rows, pgx.RowToStructByPos[record])
	if err != nil {
		return nil, fmt.Errorf("read fencepost.deployments: %w", err)
	}
	return records, nil
}

// Register records the deployment, or updates the settings that clients and SQL functions take from it.
// It leaves alone a record that cfg conflicts with.
func Register(ctx context.Context, pool *pgxpool.Pool, cfg *config.Config) error {
	_, err := pool.Exec(ctx, `
		INSERT INTO fencepost.deployments (prefix, slot, publication, shards, mode, lease_ms, max_payload) VALUES ($1, $2, $3, $4, $5, $6, $7)
		ON CONFLICT (prefix) DO UPDATE SET mode = $5, lease_ms = $6, max_payload = $7
		WHERE (deployments.slot, deployments.publication, deployments.shards) = ($2, $3, $4)`,
		cfg.Redis.Prefix, cfg.Postgres.Slot, cfg.Postgres.Publication, cfg.Redis.Shards, cfg.Outbox.Mode,
		cfg.Fence.Lease.Milliseconds(), int64(cfg.Outbox.MaxPayload))
	if err != nil {
		return fmt.Errorf("record the deployment: %w", err)
	}
	return nil
}

// Incarnation returns a token that changes whenever PostgreSQL may have taken back commits.
func Incarnation(ctx context.Context, db xact.Querier, prefix string) (token string, err error) {
	err = db.QueryRow(ctx, `
		WITH known AS (SELECT token FROM fencepost.incarnation WHERE prefix = $1),
		     made AS (INSERT INTO fencepost.incarnation (prefix) SELECT $1 WHERE NOT EXISTS (SELECT FROM known) RETURNING token)
		SELECT token FROM known UNION ALL SELECT token FROM made`, prefix).Scan(&token)
	if err != nil {
		return "", fmt.Errorf("read fencepost.incarnation: %w", err)
	}
	return token, nil
}
