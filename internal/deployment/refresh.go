package deployment

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/registry"
)

// Refresh makes every WAL sender forget which tables it took for unpublished. PostgreSQL 14 would
// otherwise never send a partition that was written to before it was attached. Any change to a
// publication does that, so it restates an option of the one that no signature depends on.
// It reports false if the role does not own that publication.
func (k *Keeper) Refresh(ctx context.Context) (bool, error) {
	err := alter(ctx, k.Pool, "ALTER PUBLICATION "+k.outboxPublication()+" SET (publish_via_partition_root = true)")
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == "42501" {
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("refresh the publications: %w", err)
	}
	return true, nil
}

func (k *Keeper) outboxPublication() string {
	return pgx.Identifier{k.Config.Postgres.OutboxPublication()}.Sanitize()
}

// refreshFor comes before d is opened or reset, and closes it if its changes might still be withheld.
func (k *Keeper) refreshFor(ctx context.Context, plan *catalog.Plan, d *registry.Domain) error {
	partitioned := slices.ContainsFunc(plan.Bindings, func(b *catalog.Binding) bool {
		return b.Table.Quoted() == d.QuotedTable() && b.Table.Kind == "p"
	})
	if done, err := k.Refresh(ctx); done || err != nil || !partitioned {
		return err
	}
	var affected bool
	var role string
	err := k.Pool.QueryRow(ctx, `SELECT current_setting('server_version_num')::int < 150000, quote_ident(current_user)`).Scan(&affected, &role)
	if affected {
		d.Problem = "PostgreSQL 14 may withhold the changes of a partition attached to " + d.QuotedTable() +
			" until the worker alters a publication; fix: ALTER PUBLICATION " + k.outboxPublication() + " OWNER TO " + role + ";"
	}
	return err
}
