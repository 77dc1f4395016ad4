package localenv

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"github.com/jackc/pgx/v5"
)

// Standby starts a streaming replica from a base backup. It inherits the
// primary's options, with settings on top, and streams through a physical slot
// whose name it shows as primary_slot_name and cluster_name.
func (p *Postgres) Standby(ctx context.Context, settings map[string]string) (*Postgres, error) {
	options := p.options
	options.Settings = map[string]string{}
	maps.Copy(options.Settings, p.options.Settings)
	return newPostgres(ctx, options, func(standby *Postgres) error {
		slot := "standby_" + strings.TrimPrefix(filepath.Base(standby.dir), "fencepost-pg-")
		options.Settings["primary_slot_name"] = slot
		options.Settings["cluster_name"] = slot
		options.Settings["primary_conninfo"] = p.URL("postgres")
		options.Settings["hot_standby_feedback"] = "on"
		maps.Copy(options.Settings, settings)
		if err := p.baseBackup(ctx, standby.Dir(), slot); err != nil {
			return fmt.Errorf("base backup: %w", err)
		}
		if err := os.WriteFile(filepath.Join(standby.Dir(), "standby.signal"), nil, 0o600); err != nil {
			return err
		}
		return standby.account.own(standby.Dir())
	})
}

// baseBackup uses the SQL interface, because server-only builds have no
// pg_basebackup and the system's refuses a server newer than itself.
func (p *Postgres) baseBackup(ctx context.Context, target, slot string) error {
	conn, err := pgx.Connect(ctx, p.URL("postgres"))
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	begin, end := "SELECT pg_backup_start('standby', true)", "SELECT labelfile FROM pg_backup_stop(false)"
	if strings.HasPrefix(conn.PgConn().ParameterStatus("server_version"), "14") {
		begin, end = "SELECT pg_start_backup('standby', true, false)", "SELECT labelfile FROM pg_stop_backup(false, false)"
	}
	if _, err := conn.Exec(ctx, "SELECT pg_create_physical_replication_slot($1, true)", slot); err != nil {
		return err
	}
	if _, err := conn.Exec(ctx, begin); err != nil {
		return err
	}
	err = copyTree(p.Dir(), target, func(name string) bool {
		parent := filepath.Dir(name)
		return name == "postmaster.pid" || parent == "pg_replslot" || parent == "pg_wal"
	})
	if err != nil {
		return err
	}
	var label string
	if err := conn.QueryRow(ctx, end).Scan(&label); err != nil {
		return err
	}
	if err := copyTree(filepath.Join(p.Dir(), "pg_wal"), filepath.Join(target, "pg_wal"), nil); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(target, "backup_label"), []byte(label), 0o600)
}

// Promote turns a standby into a primary, and waits until it takes writes.
func (p *Postgres) Promote(ctx context.Context) error {
	conn, err := pgx.Connect(ctx, p.URL("postgres"))
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	var promoted bool
	if err := conn.QueryRow(ctx, "SELECT pg_promote(true, $1)", int(patience.Seconds())).Scan(&promoted); err != nil {
		return fmt.Errorf("promote: %w", err)
	}
	if !promoted {
		return fmt.Errorf("promote: still in recovery after %s", patience)
	}
	return nil
}

// Snapshot is a cold copy of a data directory, slots included. It lasts until its server is closed.
type Snapshot struct{ dir string }

// Snapshot copies the data directory. A running server is stopped meanwhile.
func (p *Postgres) Snapshot(ctx context.Context) (Snapshot, error) {
	dir, err := os.MkdirTemp(p.dir, "snapshot-")
	if err != nil {
		return Snapshot{}, err
	}
	return Snapshot{dir}, p.whileStopped(ctx, func() error { return copyTree(p.Dir(), dir, nil) })
}

// Restore rewinds the server to a snapshot, under the same system id and
// timeline. A running server is stopped meanwhile.
func (p *Postgres) Restore(ctx context.Context, snapshot Snapshot) error {
	return p.whileStopped(ctx, func() error {
		if err := os.RemoveAll(p.Dir()); err != nil {
			return err
		}
		if err := copyTree(snapshot.dir, p.Dir(), nil); err != nil {
			return err
		}
		return p.account.own(p.Dir())
	})
}

func (p *Postgres) whileStopped(ctx context.Context, do func() error) error {
	if !p.Running() {
		return do()
	}
	if err := p.Stop(ctx); err != nil {
		return err
	}
	if err := do(); err != nil {
		return err
	}
	return p.Start(ctx)
}

// copyTree copies all but the relative names that omit selects. Files may
// vanish under a live server; WAL replay makes up for them.
func copyTree(from, to string, omit func(name string) bool) error {
	return fs.WalkDir(os.DirFS(from), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case omit != nil && omit(name):
			if entry.IsDir() {
				return fs.SkipDir
			}
		case entry.IsDir():
			err = os.MkdirAll(filepath.Join(to, name), 0o700)
		default:
			err = copyFile(filepath.Join(from, name), filepath.Join(to, name))
		}
		if name != "." && errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}

func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer func() { _ = source.Close() }()
	target, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Close())
}
