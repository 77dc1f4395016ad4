package decoder

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// ApplicationName is how replication connections appear in pg_stat_replication.
const ApplicationName = "fencepost"

// LeadLock is the first key of the advisory lock that TryLead takes. The second is hashtext(slot).
const LeadLock = "1178947141"

// ErrSlotBusy means that another connection is streaming from the slot.
var ErrSlotBusy = errors.New("the slot is in use")

// Conn is a replication connection that is not streaming yet.
type Conn struct {
	pg      *pgconn.PgConn
	socket  *socket
	buffer  *bufio.Reader
	timeout time.Duration
}

// Connect opens a replication connection. The server drops it if it streams and stays silent for
// timeout, which is what frees the slot of a frozen or cut-off process.
func Connect(ctx context.Context, url string, timeout time.Duration) (*Conn, error) {
	config, err := pgconn.ParseConfig(url)
	if err != nil {
		return nil, errors.New("the PostgreSQL URL for replication does not parse; check postgres.replication_url and postgres.url")
	}
	// Options of pgx and its pool would reach the server as unknown settings.
	maps.DeleteFunc(config.RuntimeParams, func(name, _ string) bool {
		lower := strings.ToLower(name)
		return strings.HasPrefix(name, "pool_") || strings.HasSuffix(name, "_cache_capacity") ||
			name == "default_query_exec_mode" || lower == "timezone" || lower == "datestyle" || lower == "intervalstyle"
	})
	maps.Copy(config.RuntimeParams, keys.OutputSettings())
	maps.Copy(config.RuntimeParams, map[string]string{
		"replication": "database", "application_name": ApplicationName, "client_encoding": "UTF8",
		"wal_sender_timeout": strconv.FormatInt(timeout.Milliseconds(), 10), "standard_conforming_strings": "on",
		"statement_timeout": "0", "lock_timeout": "0", "default_transaction_isolation": "read committed",
		// These bound how long a process that froze before it streamed can keep the lead.
		"idle_session_timeout": "60s", "idle_in_transaction_session_timeout": "600s",
	})
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 10 * time.Second
	}
	c := &Conn{timeout: timeout}
	config.BuildFrontend = func(r io.Reader, w io.Writer) *pgproto3.Frontend {
		c.socket = &socket{source: r, silence: silence}
		c.buffer = bufio.NewReaderSize(c.socket, readBuffer)
		return pgproto3.NewFrontend(c.buffer, w)
	}
	const advice = "a pooler such as PgBouncer may not carry replication; set postgres.replication_url to PostgreSQL itself"
	if c.pg, err = pgconn.ConnectConfig(ctx, config); err != nil {
		if strings.Contains(err.Error(), "unsupported startup parameter") {
			return nil, fmt.Errorf("open a replication connection: %w; %s", err, advice)
		}
		return nil, fmt.Errorf("open a replication connection: %w", err)
	}
	if _, err := pglogrepl.IdentifySystem(ctx, c.pg); err != nil {
		c.Close()
		return nil, fmt.Errorf("not a replication connection: %w; %s", err, advice)
	}
	// Such a database holds any bytes, and the first that is not UTF-8 would end every stream at the same place.
	if c.pg.ParameterStatus("server_encoding") == "SQL_ASCII" {
		if _, err := c.value(ctx, "SET client_encoding = 'SQL_ASCII'"); err != nil {
			c.Close()
			return nil, fmt.Errorf("open a replication connection: %w", err)
		}
	}
	return c, nil
}

// Close ends the connection, and with it the lead and any temporary slot.
func (c *Conn) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = c.pg.Close(ctx)
}

// PID is the server process behind the connection.
func (c *Conn) PID() uint32 { return c.pg.PID() }

// Identify returns the cluster's system identifier and the end of its flushed WAL.
func (c *Conn) Identify(ctx context.Context) (system string, end xact.LSN, err error) {
	id, err := pglogrepl.IdentifySystem(ctx, c.pg)
	return id.SystemID, xact.LSN(id.XLogPos), err
}

// TryLead takes the lock that makes this connection the only one to manage slot, until it closes.
// The slot alone would not do: it must be managed also while it does not exist.
func (c *Conn) TryLead(ctx context.Context, slot string) (bool, error) {
	got, err := c.value(ctx, "SELECT pg_try_advisory_lock("+LeadLock+", hashtext("+literal(slot)+"))")
	return got == "t", err
}

// value runs a query as text: a replication connection takes no parameters.
func (c *Conn) value(ctx context.Context, sql string) (string, error) {
	results, err := c.pg.Exec(ctx, sql).ReadAll()
	if err != nil || len(results) == 0 || len(results[0].Rows) == 0 {
		return "", busy(err)
	}
	return string(results[0].Rows[0][0]), nil
}

func literal(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }

func busy(err error) error {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == "55006" {
		return fmt.Errorf("%w: %w", ErrSlotBusy, err)
	}
	return err
}
