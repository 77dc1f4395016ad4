// Package rig runs the real binaries against real servers, for tests.
package rig

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/connect"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// Options describes a deployment. Everything has a default.
type Options struct {
	// Schema is SQL to run first. Config is YAML, and need not name servers, slot or listener.
	Schema, Config string
	// PostgresURL defaults to a new database on the shared server, RedisURL to a new private server.
	PostgresURL, RedisURL, RedisMode string
	Shards                           int
}

// Rig is one deployment.
type Rig struct {
	t           testing.TB
	PostgresURL string
	Pool        *pgxpool.Pool
	RedisURL    string
	Redis       redis.UniversalClient
	// RedisServer is nil if Options named a Redis.
	RedisServer *localenv.Redis
	// Store is for prefix "fencepost" and Options.Shards.
	Store      *store.Store
	Slot       string
	ConfigPath string
	// Env overrides the config for every command. Later entries win, so append to point one at a proxy.
	Env []string
}

// New prepares servers and a config. It starts no worker.
func New(t testing.TB, o Options) *Rig {
	t.Helper()
	r := &Rig{t: t, PostgresURL: o.PostgresURL, RedisURL: o.RedisURL, Slot: testenv.Name(t), ConfigPath: filepath.Join(t.TempDir(), "fencepost.yaml")}
	r.Slot = r.Slot[max(len(r.Slot)-39, 0):]
	if r.PostgresURL == "" {
		r.PostgresURL = testenv.Database(t)
	}
	if r.RedisURL == "" {
		r.RedisServer = testenv.Redis(t)
		r.RedisURL = r.RedisServer.URL()
	}
	if o.RedisMode == "" {
		o.RedisMode = config.RedisStandalone
	}
	var err error
	r.Redis, err = connect.Redis(config.RedisServer{URL: r.RedisURL, Mode: o.RedisMode})
	r.must(err)
	t.Cleanup(func() { _ = r.Redis.Close() })
	r.Pool = testenv.Pool(t, r.PostgresURL)
	r.Store = store.New(r.Redis, keys.NewLayout("fencepost", max(o.Shards, 1)), 30*time.Second)
	r.Env = []string{
		"FENCEPOST_POSTGRES_URL=" + r.PostgresURL, "FENCEPOST_POSTGRES_SLOT=" + r.Slot,
		"FENCEPOST_REDIS_URL=" + r.RedisURL, "FENCEPOST_REDIS_MODE=" + o.RedisMode, "FENCEPOST_REDIS_SHARDS=" + strconv.Itoa(r.Store.Shards()),
	}
	if o.Schema != "" {
		r.Exec(o.Schema)
	}
	r.Configure(o.Config)
	return r
}

func (r *Rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// Configure replaces the config file, for the commands that start from now on.
func (r *Rig) Configure(yaml string) {
	r.t.Helper()
	r.must(os.WriteFile(r.ConfigPath, []byte(yaml), 0o600))
}

// Exec runs SQL, as a writer that knows nothing of fences.
func (r *Rig) Exec(sql string, args ...any) {
	r.t.Helper()
	testenv.Exec(r.t, r.Pool, sql, args...)
}

// Result is how a command ended.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Run runs "cdcworker" or "repair" with the rig's config, to its end.
func (r *Rig) Run(program string, args ...string) Result {
	r.t.Helper()
	binary := testenv.Binary(r.t, program)
	ctx, cancel := context.WithTimeout(r.t.Context(), 2*time.Minute)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, binary, append([]string{"-c", r.ConfigPath}, args...)...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(append(os.Environ(), "FENCEPOST_HTTP_LISTEN="+r.freeAddr()), r.Env...), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		r.t.Fatalf("%s %v: %v\n%s", program, args, err, stderr.String())
	}
	return Result{Stdout: stdout.String(), Stderr: stderr.String(), Code: cmd.ProcessState.ExitCode()}
}

// MustRun is Run for a command that must exit 0. It returns the standard output.
func (r *Rig) MustRun(program string, args ...string) string {
	r.t.Helper()
	result := r.Run(program, args...)
	if result.Code != 0 {
		r.t.Fatalf("%s %v: exit %d\n%s%s", program, args, result.Code, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

// Setup sets the deployment up and leaves the worker down.
func (r *Rig) Setup() {
	r.t.Helper()
	r.MustRun("cdcworker", "setup")
}

func (r *Rig) freeAddr() string {
	r.t.Helper()
	addr, err := localenv.FreeAddr()
	r.must(err)
	return addr
}
