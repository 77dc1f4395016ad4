package localenv

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// RedisOptions adjusts a private Redis. By default it writes to disk only on
// SAVE, so a restart returns to the last SAVE, or to nothing.
type RedisOptions struct {
	// Args are added to the command line, such as "--appendonly", "yes".
	// The log must stay on standard output, at notice level or finer.
	Args []string
	// TLS makes the server speak only TLS. To require client certificates, add "--tls-auth-clients", "yes".
	TLS *Certificates

	// sentinelConfig, if set, makes the server a sentinel.
	sentinelConfig string
}

// Redis is a private redis-server.
type Redis struct {
	server
	options RedisOptions
}

// StartRedis starts an empty Redis.
func StartRedis(ctx context.Context, options RedisOptions) (*Redis, error) {
	dir, err := os.MkdirTemp("", "fencepost-redis-")
	if err != nil {
		return nil, err
	}
	r := &Redis{server: server{dir: dir}, options: options}
	if err = os.WriteFile(r.configFile(), []byte(options.sentinelConfig), 0o600); err == nil {
		err = onFreePort(func(free *port) error {
			r.port = free
			return r.Start(ctx)
		})
	}
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

// URL reaches database 0.
func (r *Redis) URL() string {
	if r.options.TLS != nil {
		return "rediss://" + r.Addr() + "/0"
	}
	return "redis://" + r.Addr() + "/0"
}

// Dir holds dump.rdb and the append-only files.
func (r *Redis) Dir() string { return r.dir }

func (r *Redis) configFile() string { return filepath.Join(r.dir, "redis.conf") }

// Client returns a new client, which the caller closes.
func (r *Redis) Client() *redis.Client {
	options := &redis.Options{
		Addr:                     r.Addr(),
		ContextTimeoutEnabled:    true,
		ReadTimeout:              patience,
		DialerRetries:            1,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	if r.options.TLS != nil {
		options.TLSConfig = r.options.TLS.ClientConfig()
	}
	return redis.NewClient(options)
}

// Start starts a stopped server on the same port and directory, and waits until it has loaded its data.
func (r *Redis) Start(ctx context.Context) error {
	program, err := redisServer()
	if err != nil {
		return err
	}
	args := []string{r.configFile(), "--bind", loopback, "--dir", r.dir, "--port", r.port.String()}
	if c := r.options.TLS; c != nil {
		args = append(args, "--port", "0", "--tls-port", r.port.String(), "--tls-auth-clients", "optional",
			"--tls-ca-cert-file", c.CAFile, "--tls-cert-file", c.ServerCertFile, "--tls-key-file", c.ServerKeyFile,
			"--tls-replication", "yes")
	}
	ready := "Ready to accept connections"
	if r.options.sentinelConfig != "" {
		args, ready = append(args, "--sentinel"), "Sentinel ID is"
	} else {
		args = append(args, "--save", "", "--repl-diskless-sync-delay", "0")
	}
	process, err := r.replace(func() (*Process, error) {
		return StartProcess(program, append(args, r.options.Args...), "LC_ALL=C")
	})
	if err != nil {
		return err
	}
	// The log, unlike a PING, cannot come from a stranger that won the port.
	return process.awaitReady(ctx, func() bool { return strings.Contains(process.Output(), ready) })
}

// Stop shuts the server down in an orderly way.
func (r *Redis) Stop(ctx context.Context) error { return r.current().end(ctx, syscall.SIGTERM) }

// Kill ends the server with SIGKILL.
func (r *Redis) Kill() {
	if p := r.current(); p != nil {
		p.Kill()
	}
}

// Freeze suspends the server, leaving its connections open.
func (r *Redis) Freeze() error { return r.current().Signal(syscall.SIGSTOP) }

// Thaw undoes Freeze.
func (r *Redis) Thaw() error { return r.current().Signal(syscall.SIGCONT) }

// Close kills the server and removes its files.
func (r *Redis) Close() error {
	r.Kill()
	r.port.release()
	return os.RemoveAll(r.dir)
}
