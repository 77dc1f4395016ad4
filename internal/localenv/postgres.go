package localenv

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// PostgresOptions adjusts a private PostgreSQL. The zero value is ready for logical decoding.
type PostgresOptions struct {
	// Settings override the defaults in postgresql.conf. ALTER SYSTEM overrides both.
	Settings map[string]string
	// HBA replaces the pg_hba.conf lines that trust every role. The superuser stays trusted.
	HBA []string
	// TLS turns ssl on, and verifies client certificates against the same CA.
	TLS *Certificates
}

// Postgres is a private PostgreSQL server whose superuser is postgres.
type Postgres struct {
	server
	bin     string
	account account
	options PostgresOptions
}

// StartPostgres creates a database cluster and starts it.
func StartPostgres(ctx context.Context, options PostgresOptions) (*Postgres, error) {
	return newPostgres(ctx, options, func(p *Postgres) error {
		initdb, err := p.account.start(p.dir, filepath.Join(p.bin, "initdb"),
			"-D", p.Dir(), "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync")
		if errors.Is(err, os.ErrPermission) {
			return fmt.Errorf("%w: PostgreSQL runs as an unprivileged user, who must be able to read that path", err)
		} else if err != nil {
			return err
		}
		defer initdb.Kill()
		if err := initdb.Wait(ctx); err != nil {
			return fmt.Errorf("initdb: %w\n%s", err, initdb.Output())
		}
		return nil
	})
}

// newPostgres starts a server on the data directory that populate creates.
func newPostgres(ctx context.Context, options PostgresOptions, populate func(*Postgres) error) (_ *Postgres, err error) {
	p := &Postgres{options: options}
	if p.bin, err = PostgresBin(); err != nil {
		return nil, err
	}
	if p.account, err = postgresAccount(); err != nil {
		return nil, err
	}
	if p.dir, err = p.account.tempDir(); err != nil {
		return nil, err
	}
	if err = populate(p); err == nil {
		err = onFreePort(func(free *port) error {
			p.port = free
			return p.Start(ctx)
		})
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// URL connects to a database as the superuser. It always has a query string.
func (p *Postgres) URL(database string) string {
	u := url.URL{Scheme: "postgres", User: url.User("postgres"), Host: p.Addr(), Path: "/" + database, RawQuery: "sslmode=disable"}
	return u.String()
}

// Dir is the data directory.
func (p *Postgres) Dir() string { return filepath.Join(p.dir, "data") }

// Start starts a stopped server on the same port, and waits until it accepts connections.
func (p *Postgres) Start(ctx context.Context) error {
	process, err := p.replace(func() (*Process, error) {
		if err := p.configure(); err != nil {
			return nil, err
		}
		return p.account.start(p.dir, filepath.Join(p.bin, "postgres"), "-D", p.Dir())
	})
	if err != nil {
		return err
	}
	return process.awaitReady(ctx, func() bool {
		// As pg_ctl does: the first line is the process id and the eighth its status.
		content, _ := os.ReadFile(filepath.Join(p.Dir(), "postmaster.pid"))
		lines := strings.Split(string(content), "\n")
		return len(lines) >= 8 && lines[0] == strconv.Itoa(process.PID()) && strings.TrimSpace(lines[7]) == "ready"
	})
}

// Stop is a fast shutdown. It fails if the server is still up when ctx ends.
func (p *Postgres) Stop(ctx context.Context) error { return p.current().end(ctx, syscall.SIGINT) }

// Crash is an immediate shutdown: the next start goes through recovery.
func (p *Postgres) Crash() error {
	if !p.Running() {
		return nil
	}
	_ = p.Thaw() // A frozen server would not act on the signal.
	return p.current().end(context.Background(), syscall.SIGQUIT)
}

// Restart is Stop, then Start.
func (p *Postgres) Restart(ctx context.Context) error {
	if err := p.Stop(ctx); err != nil {
		return err
	}
	return p.Start(ctx)
}

// Signal sends sig to the postmaster and to each of its children.
func (p *Postgres) Signal(sig syscall.Signal) error {
	postmaster := p.current()
	if err := postmaster.Signal(sig); err != nil {
		return err
	}
	// Backends start their own sessions, so there is no process group to signal.
	children, err := childrenOf(postmaster.PID())
	for _, pid := range children {
		if failure := syscall.Kill(pid, sig); !errors.Is(failure, syscall.ESRCH) {
			err = errors.Join(err, failure)
		}
	}
	return err
}

// Freeze suspends the whole server, leaving its connections open.
func (p *Postgres) Freeze() error { return p.Signal(syscall.SIGSTOP) }

// Thaw undoes Freeze.
func (p *Postgres) Thaw() error { return p.Signal(syscall.SIGCONT) }

// Close stops the server and removes its files.
func (p *Postgres) Close() error {
	err := p.Crash()
	p.port.release()
	return errors.Join(err, os.RemoveAll(p.dir))
}

func (p *Postgres) configure() error {
	settings := map[string]string{
		"listen_addresses":        loopback,
		"port":                    p.port.String(),
		"unix_socket_directories": "",
		"wal_level":               "logical",
		"fsync":                   "off",
		"max_connections":         "300",
		"max_replication_slots":   "100",
		"max_wal_senders":         "100",
		"shared_buffers":          "64MB",
		"timezone":                "UTC",
		"log_timezone":            "UTC",
	}
	hba := []string{"host all postgres 127.0.0.1/32 trust", "host replication postgres 127.0.0.1/32 trust"}
	if len(p.options.HBA) == 0 {
		hba = append(hba, "host all all 127.0.0.1/32 trust", "host replication all 127.0.0.1/32 trust")
	}
	files := map[string]string{"pg_hba.conf": strings.Join(append(hba, p.options.HBA...), "\n") + "\n"}
	if certs := p.options.TLS; certs != nil {
		settings["ssl"] = "on"
		// The server insists on owning its key, so it gets copies.
		for setting, source := range map[string]string{
			"ssl_ca_file": certs.CAFile, "ssl_cert_file": certs.ServerCertFile, "ssl_key_file": certs.ServerKeyFile,
		} {
			content, err := os.ReadFile(source)
			if err != nil {
				return err
			}
			settings[setting] = setting + ".pem"
			files[setting+".pem"] = string(content)
		}
	}
	maps.Copy(settings, p.options.Settings)
	quote := strings.NewReplacer(`'`, `''`, `\`, `\\`)
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		files["postgresql.conf"] += fmt.Sprintf("%s = '%s'\n", name, quote.Replace(settings[name]))
	}
	for name, content := range files {
		if err := p.account.writeFile(filepath.Join(p.Dir(), name), content); err != nil {
			return err
		}
	}
	return nil
}
