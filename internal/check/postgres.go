package check

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/provision"
	"github.com/fencepost-cdc/fencepost/internal/registry"
)

const minPostgres = 140000

// postgresCheck is one examination of PostgreSQL.
type postgresCheck struct {
	Target
	report
	// starting is set for a worker, which also logs the catalog's findings by itself.
	starting bool
	server   server
	// known is the deployment as recorded. It is empty before the first start.
	known           registry.Deployment
	recordsReadable bool
}

// server is what PostgreSQL says of itself and of the role.
type server struct {
	Version                  int
	Role, Database, WALLevel string
	Encoding, Isolation      string
	Standby, ReadOnly        bool
	// MayCreate is CREATE on the database. Replicates is the role's own attribute.
	MayCreate, Replicates bool
	// RDS is set where replication is granted through the role rds_replication.
	RDS                     bool
	HasSchema, SchemaUsable bool
}

func (c *postgresCheck) run(ctx context.Context) {
	if c.failed(c.pooler(ctx)) || c.failed(c.readServer(ctx)) {
		return
	}
	if c.server.Version < minPostgres {
		c.fail("postgres", "upgrade to PostgreSQL 14 or later", "the server is version %d, and Fencepost needs 14", c.server.Version/10000)
		return
	}
	if c.server.Standby {
		c.fail("postgres", "point postgres.url, and postgres.replication_url if set, at the primary", "the server is a standby")
	} else if c.server.ReadOnly {
		c.fail("postgres", fmt.Sprintf("ALTER ROLE %s IN DATABASE %s SET default_transaction_read_only = off;", c.role(), provision.Name(c.server.Database)),
			"transactions are read-only, and the worker writes to schema fencepost")
	}
	if !slices.Contains([]string{"UTF8", "SQL_ASCII"}, c.server.Encoding) {
		c.fail("postgres", "dump the database, and restore it into one made with ENCODING 'UTF8'",
			"the database's encoding is %s, so the WAL and a client could spell one key differently", c.server.Encoding)
	}
	if c.server.Isolation != "read committed" {
		c.warn("postgres", fmt.Sprintf("ALTER ROLE %s IN DATABASE %s SET default_transaction_isolation = 'read committed'; -- if the application uses another role", c.role(), provision.Name(c.server.Database)),
			"the worker's transactions are %s, which adds to serialization failures, its own and the application's", c.server.Isolation)
	}
	steps := []func(context.Context) error{c.readRecords, c.schema, c.functions, c.tables}
	if c.Config.Outbox.Mode != config.OutboxPoll && !c.server.Standby {
		// The replication connection is last: it is the one step that may wait on another address.
		steps = append(steps, c.wal, c.slots, c.replication)
	}
	for _, step := range steps {
		if c.failed(step(ctx)); len(c.outages) > 0 {
			c.recordsReadable = false
			return
		}
	}
}

// failed records err, if there is one.
func (c *postgresCheck) failed(err error) bool {
	if err != nil {
		c.diagnosed(diagnosePostgres("postgres.url", c.Config.Postgres.URL, err), err)
	}
	return err != nil
}

// failAtFirst reports what spoils only a part of the work. It does not keep a deployment that
// has run before from starting: that would cost all the other parts too.
func (c *postgresCheck) failAtFirst(subject, fix, problem string, args ...any) {
	c.add(catalog.Finding{Subject: subject, Problem: fmt.Sprintf(problem, args...), Fix: fix, Warning: c.starting && c.known.Epoch > 0})
}

func (c *postgresCheck) role() string { return provision.Name(c.server.Role) }

// pooler relies on poolers making up the process id that they tell a client.
func (c *postgresCheck) pooler(ctx context.Context) error {
	conn, err := c.Pool.Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release()
	var pid int64
	if err := conn.QueryRow(ctx, `SELECT pg_backend_pid()::int8`, pgx.QueryExecModeExec).Scan(&pid); err != nil {
		return err
	}
	if pid != int64(conn.Conn().PgConn().PID()) && conn.Conn().Config().DefaultQueryExecMode == pgx.QueryExecModeCacheStatement {
		c.warn("postgres", unpreparedFix+"postgres.url", "postgres.url leads through a pooler; in transaction mode it may lose prepared statements")
	}
	return nil
}

func (c *postgresCheck) readServer(ctx context.Context) (err error) {
	rows, _ := c.Pool.Query(ctx, `
		SELECT current_setting('server_version_num')::int, current_user::text, current_database()::text, current_setting('wal_level'),
		       current_setting('server_encoding'), current_setting('default_transaction_isolation'),
		       pg_is_in_recovery(), current_setting('transaction_read_only')::bool, has_database_privilege(current_database(), 'CREATE'),
		       rolsuper OR rolreplication, EXISTS (SELECT FROM pg_roles WHERE rolname = 'rds_replication'),
		       n.oid IS NOT NULL, coalesce(has_schema_privilege(n.oid, 'USAGE'), false)
		FROM pg_roles LEFT JOIN pg_namespace n ON nspname = 'fencepost' WHERE rolname = current_user`)
	c.server, err = pgx.CollectOneRow(rows, pgx.RowToStructByPos[server])
	return err
}

func (c *postgresCheck) readRecords(ctx context.Context) error {
	if c.server.HasSchema && !c.server.SchemaUsable {
		return nil // The owner of the schema is a finding of its own.
	}
	d, err := registry.Load(ctx, c.Pool, c.Config.Redis.Prefix)
	if err == nil {
		c.known = *d
	} else if !errors.Is(err, registry.ErrNotSetUp) {
		return err
	}
	c.recordsReadable = true
	return nil
}
