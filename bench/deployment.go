package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/sandbox"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// A row is about 150 bytes as the WAL carries it.
const schema = `
CREATE TABLE rooms (id bigint PRIMARY KEY, version bigint NOT NULL, name text NOT NULL) WITH (autovacuum_enabled = off);
INSERT INTO rooms SELECT id, 1, rpad(md5(id::text), 134, 'x') FROM generate_series(1, %d) id;
CREATE PROCEDURE bump(total int, per int) LANGUAGE plpgsql AS $$ BEGIN
	FOR low IN 1..total BY per LOOP
		UPDATE rooms SET version = version + 1 WHERE id BETWEEN low AND low + per - 1;
		COMMIT;
	END LOOP;
END $$`

const domains = "domains: [{name: room, table: rooms, key: [id], version: version}]\n"

// deployment is a table of rooms, set up with default settings, and its worker while that runs.
type deployment struct {
	*sandbox.Sandbox
	rows     int
	redisURL string
	store    *store.Store
	worker   *sandbox.Worker
}

// deploy leaves the worker running. The caller closes the result.
func deploy(ctx context.Context, rows int) (*deployment, error) {
	return deployOn(ctx, rows, "", nil, 1, "")
}

// deployOn is deploy with another Redis, and more config.
func deployOn(ctx context.Context, rows int, redisURL string, rdb redis.UniversalClient, shards int, config string) (*deployment, error) {
	s, err := sandbox.Start(ctx, fmt.Sprintf(schema, rows), domains+config)
	if err != nil {
		return nil, err
	}
	if rdb == nil {
		redisURL, rdb = s.Redis.URL(), s.Client
	}
	d := &deployment{Sandbox: s, rows: rows, redisURL: redisURL, store: store.New(rdb, keys.NewLayout("fencepost", shards), time.Minute)}
	s.OnClose(func() {
		if d.worker != nil {
			d.worker.Kill()
		}
	})
	if err = d.exec(ctx, "VACUUM ANALYZE rooms"); err == nil {
		err = d.start(ctx)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return d, nil
}

func (d *deployment) exec(ctx context.Context, statements ...string) error {
	for _, sql := range statements {
		if _, err := d.Pool.Exec(ctx, sql); err != nil {
			return fmt.Errorf("%s: %w", sql, err)
		}
	}
	return nil
}

func (d *deployment) await(ctx context.Context, what, sql string, before ...string) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Minute)
	defer cancel()
	return sandbox.Await(ctx, what, func() error {
		if err := d.exec(ctx, before...); err != nil {
			return err
		}
		var holds bool
		if err := d.Pool.QueryRow(ctx, sql).Scan(&holds); err != nil || holds {
			return err
		}
		return errors.New("not yet")
	})
}

// start returns once the worker's own heartbeat has come through, so after any backlog.
func (d *deployment) start(ctx context.Context) (err error) {
	d.worker, err = d.StartWorker(ctx, d.PostgresURL(), d.redisURL)
	return err
}

func (d *deployment) stop(ctx context.Context) error {
	if err := d.worker.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	return d.worker.Wait(ctx)
}

// entries counts the invalidations ever published, and says when the last was.
func (d *deployment) entries(ctx context.Context) (count int64, last time.Time, err error) {
	shards, err := d.store.Progress(ctx)
	for _, p := range shards {
		text, _, _ := strings.Cut(p.Newest, "-")
		if ms, _ := strconv.ParseInt(text, 10, 64); time.UnixMilli(ms).After(last) {
			last = time.UnixMilli(ms)
		}
		count += p.Seq
	}
	return count, last, err
}

// drain starts the worker on a backlog of want changes, and times it from its first request for WAL
// to its last stream entry. It checks the count of entries, and the fences at both ends of the table.
func (d *deployment) drain(ctx context.Context, want int) (time.Duration, error) {
	before, _, err := d.entries(ctx)
	if err == nil {
		err = d.start(ctx)
	}
	if err != nil {
		return 0, err
	}
	after, ended, err := d.entries(ctx)
	if err != nil || after-before != int64(want) {
		return 0, errors.Join(err, fmt.Errorf("the worker published %d entries, not %d", after-before, want))
	}
	for _, id := range []int{1, want} {
		var version int64
		fences, err := d.store.Inspect(ctx, []keys.Ref{d.store.Ref("room", strconv.Itoa(id))})
		if err == nil {
			err = d.Pool.QueryRow(ctx, `SELECT version FROM rooms WHERE id = $1`, id).Scan(&version)
		}
		if err != nil || fences[0].Version.N != version {
			return 0, errors.Join(err, fmt.Errorf("the fence of room %d is not at version %d", id, version))
		}
	}
	for line := range strings.Lines(d.worker.Output()) {
		var logged struct {
			Msg string    `json:"msg"`
			TS  time.Time `json:"ts"`
		}
		if json.Unmarshal([]byte(line), &logged) == nil && logged.Msg == "streaming" {
			return ended.Sub(logged.TS), nil
		}
	}
	return 0, errors.New("the worker never logged that it streams")
}

// backlog stops the worker and updates every row once, per to a transaction.
func (d *deployment) backlog(ctx context.Context, per int) error {
	if err := d.exec(ctx, "VACUUM rooms"); err != nil {
		return err
	}
	// Otherwise every reader of the slot would first read the previous round's WAL again.
	// A slot lets go only at the records that a checkpoint writes.
	err := d.await(ctx, "the slot has let go of old WAL",
		`SELECT pg_current_wal_lsn() - restart_lsn < 1e5 FROM pg_replication_slots WHERE slot_name = 'fencepost'`, "CHECKPOINT")
	if err == nil {
		err = d.stop(ctx)
	}
	if err != nil {
		return err
	}
	return d.exec(ctx, fmt.Sprintf("CALL bump(%d, %d)", d.rows, per))
}
