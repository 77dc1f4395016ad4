package check

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/provision"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

const (
	thenRestart = " -- then restart PostgreSQL"
	directFix   = "set postgres.replication_url to the primary itself, and to the same database as postgres.url"
	// spareSenders are for a worker on standby and a replay.
	spareSenders = 2
)

func (c *postgresCheck) wal(ctx context.Context) error {
	if c.server.WALLevel != "logical" {
		fix := "ALTER SYSTEM SET wal_level = logical;" + thenRestart + "; a managed service has a switch for logical replication"
		if c.server.RDS {
			fix = "set rds.logical_replication to 1 in the parameter group, and reboot the instance"
		}
		c.fail("postgres", fix, "wal_level is %s, and following row changes needs logical", c.server.WALLevel)
	}
	synchronous, err := SynchronousStandby(ctx, c.Pool)
	if err != nil {
		return err
	}
	c.add(synchronous...)

	var capMiB int64
	if err := c.Pool.QueryRow(ctx, `SELECT setting::int8 FROM pg_settings WHERE name = 'max_slot_wal_keep_size'`).Scan(&capMiB); err != nil {
		return err
	}
	replay := c.Config.Replay
	fix := fmt.Sprintf("ALTER SYSTEM SET max_slot_wal_keep_size = '%dGB'; SELECT pg_reload_conf(); -- if the disk has that much room",
		max(10, 2*(int64(replay.MaxWAL)>>30+1)))
	if capMiB < 0 {
		c.warn("postgres", fix, "max_slot_wal_keep_size is not set, so WAL can fill the disk while no worker runs")
	} else if replay.Window > 0 && capMiB<<20 <= int64(replay.MaxWAL) {
		c.warn("postgres", fix+"; or lower replay.max_wal",
			"max_slot_wal_keep_size (%d MiB) is not above replay.max_wal (%d MiB), so PostgreSQL may invalidate the replay slot", capMiB, replay.MaxWAL>>20)
	}
	return nil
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

func (c *postgresCheck) slots(ctx context.Context) error {
	pg, replays := c.Config.Postgres, c.Config.Replay.Window > 0
	names := []string{pg.Slot}
	if replays {
		names = append(names, pg.ReplaySlot())
	}
	for _, name := range names {
		slot, err := decoder.ReadSlot(ctx, c.Pool, name)
		switch {
		case err != nil:
			return err
		case slot.Foreign && name == pg.Slot:
			c.fail("postgres", "set postgres.slot to another name", "slot %s belongs to another database or plugin", name)
		case slot.Foreign:
			c.failAtFirst("postgres", "set postgres.slot to another name", "slot %s belongs to another database or plugin", name)
		case slot.Exists && slot.Lost && slot.ActivePID == 0 && name == pg.Slot:
			c.warn("postgres", "start a worker, and raise max_slot_wal_keep_size if it was down only briefly",
				"slot %s was invalidated; the worker will replace it, reset the caches and report the gap", name)
		}
	}

	var limit, others int
	err := c.Pool.QueryRow(ctx, `
		SELECT current_setting('max_replication_slots')::int, count(*)::int FROM pg_replication_slots
		WHERE database IS DISTINCT FROM current_database()
		   OR NOT (slot_name IN ($1, $2) OR (temporary AND slot_name ~ ('^' || $1 || '(_replay)?_[0-9]+$')))`, pg.Slot, pg.ReplaySlot()).Scan(&limit, &others)
	if err != nil {
		return err
	}
	fix := fmt.Sprintf("ALTER SYSTEM SET max_replication_slots = %d;%s", max(others+3, 10), thenRestart)
	const taken = "max_replication_slots is %d and others use %d, which leaves no slot for %s"
	switch free := limit - others; {
	case free < 1:
		c.fail("postgres", fix, taken, limit, others, "the worker")
	case replays && free < 2:
		c.failAtFirst("postgres", fix+"; or set replay.window to 0", taken, limit, others, "the history that replay needs")
	case replays && free < 3:
		c.warn("postgres", fix, taken, limit, others, "the temporary copy that a replay streams from")
	}
	return nil
}

// replication opens the connection that the worker would. Only that tells the truth about poolers,
// pg_hba.conf, and services that grant replication through a role of their own.
func (c *postgresCheck) replication(ctx context.Context) error {
	var limit, others, ours int
	err := c.Pool.QueryRow(ctx, `
		SELECT current_setting('max_wal_senders')::int, count(*) FILTER (WHERE NOT ours)::int, count(*) FILTER (WHERE ours)::int
		FROM (SELECT (a.application_name = $1 AND a.datname = current_database()) IS TRUE AS ours
		      FROM pg_stat_replication r JOIN pg_stat_activity a USING (pid)) senders`, decoder.ApplicationName).Scan(&limit, &others, &ours)
	if err != nil {
		return err
	}
	fix := fmt.Sprintf("ALTER SYSTEM SET max_wal_senders = %d;%s", max(others+ours+1+spareSenders, 10), thenRestart)
	const taken = "max_wal_senders is %d and others use %d, which leaves no connection for %s"
	if limit-others < 1 {
		c.fail("postgres", fix, taken, limit, others, "the worker")
	} else if limit-others < 1+spareSenders {
		c.warn("postgres", fix, taken, limit, others, "a replay beside a worker on standby")
	}

	key, url := "postgres.url", c.Config.Postgres.DirectURL()
	if c.Config.Postgres.ReplicationURL != "" {
		key = "postgres.replication_url"
	}
	conn, err := decoder.Connect(ctx, url, c.Config.Postgres.LeaderTimeout)
	switch {
	case err == nil:
		defer conn.Close()
		return c.sameDatabase(ctx, conn)
	case sqlState(err) == "53300" && mentions(err, "max_wal_senders"):
		// Reported above. If this deployment's own workers hold the rest, one more can only wait.
		if !c.server.Replicates && limit == 0 {
			return c.slotRights(ctx)
		}
	case sqlState(err) == "42501" && !mentions(err, "for database"):
		parsed, err := pgconn.ParseConfig(url)
		if err != nil {
			return err
		}
		c.fail("postgres", c.replicationGrant(parsed.User), "role %s may not open a replication connection", parsed.User)
		if parsed.User != c.server.Role {
			return c.slotRights(ctx)
		}
	case mentions(err, "unsupported startup parameter"), sqlState(err) == "42601":
		c.fail("postgres", directFix, "%s leads to a pooler, such as PgBouncer, that does not carry replication", key)
	default:
		c.diagnosed(diagnosePostgres(key, url, err), err)
	}
	return nil
}

func (c *postgresCheck) sameDatabase(ctx context.Context, conn *decoder.Conn) error {
	var same bool
	err := c.Pool.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_stat_activity WHERE pid = $1::int8 AND datname = current_database() AND application_name = $2)`,
		int64(conn.PID()), decoder.ApplicationName).Scan(&same)
	if err != nil {
		return err
	}
	if !same {
		c.fail("postgres", directFix, "the replication connection leads to another server or database than postgres.url, or through a pooler")
	}
	return c.slotRights(ctx)
}

// slotRights is about the role of postgres.url, which drops and moves slots. PostgreSQL checks the
// right before the name, and no slot can have an empty one.
func (c *postgresCheck) slotRights(ctx context.Context) error {
	if c.server.Replicates {
		return nil
	}
	_, err := c.Pool.Exec(ctx, `SELECT pg_drop_replication_slot('')`)
	switch code := sqlState(err); {
	case code == "":
		return err
	case code == "42501" && !mentions(err, "for function"):
		c.fail("postgres", c.replicationGrant(c.server.Role), "role %s of postgres.url may not manage replication slots", c.server.Role)
	}
	return nil
}

func (c *postgresCheck) replicationGrant(role string) string {
	if c.server.RDS {
		return "GRANT rds_replication TO " + provision.Name(role) + ";"
	}
	return "ALTER ROLE " + provision.Name(role) + " REPLICATION;"
}
