// Package sandbox runs the real binaries against private servers, for the demo and the chaos run.
// Tests use package rig instead.
package sandbox

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

const module = "github.com/fencepost-cdc/fencepost/"

// Sandbox is one deployment with its own PostgreSQL and Redis.
type Sandbox struct {
	Postgres *localenv.Postgres
	Redis    *localenv.Redis
	// Pool and Client reach the servers directly.
	Pool   *pgxpool.Pool
	Client *redis.Client

	dir, cdcworker, repair string
	cleanups               []func()
}

// Start builds the commands, starts the servers and runs schema. config is the worker's YAML, whose
// URLs and listener are overridden. It starts no worker. The working directory must be inside the module.
func Start(ctx context.Context, schema, config string) (*Sandbox, error) {
	logging.Disable() // go-redis would report each failed dial on the terminal
	s := &Sandbox{}
	if err := s.start(ctx, schema, config); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Sandbox) start(ctx context.Context, schema, config string) (err error) {
	if s.dir, err = os.MkdirTemp("", "fencepost-sandbox-"); err != nil {
		return err
	}
	s.OnClose(func() { _ = os.RemoveAll(s.dir) })
	if s.cdcworker, err = s.Build(ctx, "cmd/cdcworker"); err != nil {
		return err
	}
	if s.repair, err = s.Build(ctx, "cmd/repair"); err != nil {
		return err
	}
	// A shutdown waits this long for a connection that a partition has kept from logging in.
	options := localenv.PostgresOptions{Settings: map[string]string{"authentication_timeout": "5s"}}
	if s.Postgres, err = localenv.StartPostgres(ctx, options); err != nil {
		return err
	}
	// The server goes first, so that the pool has no frozen connection to wait for.
	s.OnClose(func() {
		if _ = s.Postgres.Close(); s.Pool != nil {
			s.Pool.Close()
		}
	})
	if s.Redis, err = localenv.StartRedis(ctx, localenv.RedisOptions{}); err != nil {
		return err
	}
	s.Client = s.Redis.Client()
	s.OnClose(func() { _, _ = s.Client.Close(), s.Redis.Close() })
	if s.Pool, err = pgxpool.New(ctx, s.PostgresURL()+"&pool_max_conns=16"); err != nil {
		return err
	}
	if _, err := s.Pool.Exec(ctx, schema); err != nil {
		return fmt.Errorf("create the tables: %w", err)
	}
	return os.WriteFile(s.configPath(), []byte(config), 0o600)
}

// PostgresURL reaches the application's database directly.
func (s *Sandbox) PostgresURL() string { return s.Postgres.URL("postgres") }

func (s *Sandbox) configPath() string { return filepath.Join(s.dir, "fencepost.yaml") }

// Build compiles a main package, named from the module's root, and returns the program's path.
func (s *Sandbox) Build(ctx context.Context, pkg string) (string, error) {
	return localenv.Build(ctx, s.dir, module+pkg)
}

// OnClose has Close call cleanup, before those that were added earlier.
func (s *Sandbox) OnClose(cleanup func()) { s.cleanups = append(s.cleanups, cleanup) }

// Close ends the servers and removes every file.
func (s *Sandbox) Close() {
	for i := len(s.cleanups) - 1; i >= 0; i-- {
		s.cleanups[i]()
	}
}

// Repair runs the repair command with --json and returns its report. Drift is no error: the report shows it.
func Repair[Report any](ctx context.Context, s *Sandbox, args ...string) (report Report, err error) {
	const driftRemains = 3
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, s.repair, append([]string{"-c", s.configPath(), "--json"}, args...)...)
	cmd.Env, cmd.Stderr = settings(s.PostgresURL(), s.Redis.URL()), &stderr
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); err == nil || (ok && exit.ExitCode() == driftRemains) {
		err = json.Unmarshal(out, &report)
	}
	if err != nil {
		return report, fmt.Errorf("repair %v: %w\n%s", args, err, stderr.String())
	}
	return report, nil
}

func settings(postgresURL, redisURL string) []string {
	return []string{"FENCEPOST_POSTGRES_URL=" + postgresURL, "FENCEPOST_REDIS_URL=" + redisURL}
}

// Await calls try until it succeeds. If ctx ends first, the error says what was still wrong.
func Await(ctx context.Context, what string, try func() error) error {
	var last error
	for {
		err := try()
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		if !wait.For(ctx, 20*time.Millisecond) {
			return fmt.Errorf("gave up waiting until %s: %w", what, last)
		}
	}
}
