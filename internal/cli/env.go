package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"
	"github.com/spf13/cobra"
	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/connect"
	"github.com/fencepost-cdc/fencepost/internal/logging"
	"github.com/fencepost-cdc/fencepost/internal/rules"
)

const configFlag, configVariable, defaultFile = "config", "FENCEPOST_CONFIG", "fencepost.yaml"

// Config loads and checks the configuration that cmd was given. Its errors are of usage.
func Config(cmd *cobra.Command) (*config.Config, error) {
	flag := cmd.Flag(configFlag)
	if flag.Changed && flag.Value.String() == "" {
		// An unset shell variable must not send the command to whatever the default file names.
		return nil, Usage(errors.New("-c was given an empty path; name a file, or leave the flag out"))
	}
	path := cmp.Or(flag.Value.String(), os.Getenv(configVariable))
	if _, err := os.Lstat(defaultFile); path == "" && !errors.Is(err, fs.ErrNotExist) {
		path = defaultFile
	}
	cfg, err := config.Load(path)
	if err != nil {
		return nil, Usage(err)
	}
	if _, err := rules.New(cfg); err != nil {
		return nil, Usage(err)
	}
	return cfg, nil
}

// Env is what a command works with. Nothing is dialled before its first use.
type Env struct {
	Config *config.Config
	Log    *zap.Logger
	Pool   *pgxpool.Pool
	Redis  redis.UniversalClient
	// RulesRedis is Redis itself unless rules_redis names another.
	RulesRedis redis.UniversalClient
}

// Open loads the configuration and makes its clients. The log goes to cmd's standard error.
func Open(ctx context.Context, cmd *cobra.Command) (*Env, error) {
	cfg, err := Config(cmd)
	if err != nil {
		return nil, err
	}
	env := &Env{Config: cfg, Log: logging.New(cfg.Log, cmd.ErrOrStderr())}
	logging.RouteRedis(env.Log)
	if err := env.connect(ctx, "fencepost-"+cmd.Root().Name()); err != nil {
		env.Close()
		return nil, Usage(err)
	}
	return env, nil
}

func (e *Env) connect(ctx context.Context, appName string) (err error) {
	if e.Pool, err = connect.Postgres(ctx, e.Config.Postgres.URL, appName); err != nil {
		return err
	}
	if e.Redis, err = connect.Redis(e.Config.Redis.RedisServer); err != nil {
		return err
	}
	if e.Config.RulesRedis.URL == "" {
		e.RulesRedis = e.Redis
	} else if e.RulesRedis, err = connect.Redis(e.Config.RulesRedis); err != nil {
		return fmt.Errorf("rules_redis: %w", err)
	}
	return nil
}

// Close closes the clients and flushes the log.
func (e *Env) Close() {
	if e.RulesRedis != nil && e.RulesRedis != e.Redis {
		_ = e.RulesRedis.Close()
	}
	if e.Redis != nil {
		_ = e.Redis.Close()
	}
	if e.Pool != nil {
		e.Pool.Close()
	}
	_ = e.Log.Sync()
}
