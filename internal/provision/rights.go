package provision

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// Name quotes an identifier.
func Name(name string) string { return pgx.Identifier{name}.Sanitize() }

// FunctionGrants returns a GRANT for each built-in function that the worker calls and role may not.
// Everyone may call them on a stock server. A role that does not exist yet is taken for PUBLIC.
func FunctionGrants(ctx context.Context, db xact.Querier, cfg *config.Config, role string) ([]string, error) {
	names := []string{"pg_advisory_xact_lock", "pg_current_wal_insert_lsn", "pg_current_snapshot"}
	if cfg.Outbox.Mode == config.OutboxPoll {
		names = append(names, "pg_control_system")
	} else {
		names = append(names, "pg_logical_emit_message", "pg_drop_replication_slot", "pg_current_wal_lsn")
		if cfg.Replay.Window > 0 {
			names = append(names, "pg_copy_logical_replication_slot", "pg_replication_slot_advance")
		}
	}
	rows, _ := db.Query(ctx, `
		SELECT format('GRANT EXECUTE ON FUNCTION %s TO %I;', oid::regprocedure, $2::text) FROM pg_proc
		WHERE proname = ANY ($1::name[]) AND pronamespace = 'pg_catalog'::regnamespace
		  AND CASE proname WHEN 'pg_logical_emit_message' THEN proargtypes[2] = 'text'::regtype
		                   WHEN 'pg_copy_logical_replication_slot' THEN pronargs = 3
		                   WHEN 'pg_advisory_xact_lock' THEN pronargs = 2 ELSE true END
		  AND NOT has_function_privilege(coalesce((SELECT rolname FROM pg_roles WHERE rolname = $2::text), 'public'), oid, 'EXECUTE')
		ORDER BY proname`, names, role)
	grants, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		return nil, fmt.Errorf("read the rights on functions: %w", err)
	}
	return grants, nil
}

// SchemaHandOver returns the SQL that gives role whatever it does not own of schema fencepost.
func SchemaHandOver(ctx context.Context, db xact.Querier, role string) (string, error) {
	rows, _ := db.Query(ctx, `
		SELECT format('ALTER %s OWNER TO %I;', o.what, $1::text)
		FROM pg_namespace n, LATERAL (
			SELECT 0, 'SCHEMA fencepost', n.nspowner
			UNION ALL SELECT 1, format('TABLE fencepost.%I', relname), relowner FROM pg_class WHERE relnamespace = n.oid AND relkind = 'r'
			UNION ALL SELECT 2, format('TYPE fencepost.%I', typname), typowner FROM pg_type WHERE typnamespace = n.oid AND typtype = 'e'
			UNION ALL SELECT 3, format('ROUTINE fencepost.%I(%s)', proname, pg_get_function_identity_arguments(oid)), proowner
			          FROM pg_proc WHERE pronamespace = n.oid) o(rank, what, owner)
		WHERE n.nspname = 'fencepost' AND NOT EXISTS (SELECT FROM pg_roles r WHERE rolname = $1::text AND pg_has_role(r.oid, o.owner, 'USAGE'))
		ORDER BY o.rank, o.what`, role)
	statements, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		return "", fmt.Errorf("read the owners in schema fencepost: %w", err)
	}
	return strings.Join(statements, " "), nil
}
