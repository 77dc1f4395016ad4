package main

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/cli"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/metrics"
	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

const redisTimeout = 10 * time.Second

// session is what a subcommand runs with.
type session struct {
	*cli.Env
	repairer *repair.Repairer
	registry *prometheus.Registry
}

// connected opens a session for run, and makes a refused request exit as bad usage.
func connected(run func(ctx context.Context, s session, cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		env, err := cli.Open(cmd.Context(), cmd)
		if err != nil {
			return err
		}
		defer env.Close()
		unexported, err := metrics.NewFence(nil)
		if err != nil {
			return err
		}
		prefix := env.Config.Redis.Prefix
		fences := store.New(env.Redis, keys.NewLayout(prefix, env.Config.Redis.Shards), redisTimeout)
		defer fences.Close()
		s := session{Env: env, registry: prometheus.NewRegistry()}
		s.repairer = repair.New(repair.Deps{
			Config: env.Config, Pool: env.Pool, Store: fences, Log: env.Log, Metrics: unexported, Registry: s.registry,
			Rules: rules.NewRunner(env.Pool, env.RulesRedis, prefix, env.Log, nil),
		})
		if err = run(cmd.Context(), s, cmd, args); errors.Is(err, repair.ErrRefused) {
			return cli.Usage(err)
		}
		return err
	}
}
