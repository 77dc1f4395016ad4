package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"runtime/debug"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/spf13/cobra"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/fencepost-cdc/fencepost/internal/cli"
	"github.com/fencepost-cdc/fencepost/internal/web"
	"github.com/fencepost-cdc/fencepost/internal/worker"
)

func runCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "run",
		Short: "Stream changes into fences, streams and rules",
		Long: `Sets the deployment up if need be, then streams until it is stopped. Run several for
availability: one leads and the others stand by.

SIGTERM or Ctrl-C finishes what has been read and acknowledges it. A second signal stops at once.`,
		Example: "  cdcworker run -c fencepost.yaml",
		Args:    cobra.NoArgs,
		RunE: withEnv(func(cmd *cobra.Command, env *cli.Env) error {
			return run(cmd.Context(), env)
		}),
	}
}

func newWorker(env *cli.Env, registry prometheus.Registerer) (*worker.Worker, error) {
	return worker.New(worker.Deps{
		Config: env.Config, Pool: env.Pool, Redis: env.Redis, RulesRedis: env.RulesRedis, Log: env.Log, Registry: registry,
	})
}

func run(ctx context.Context, env *cli.Env) error {
	// The live heap is a few megabytes, so by default a drain would collect it many times a second.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(300)
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	w, err := newWorker(env, registry)
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", env.Config.HTTP.Listen)
	if err != nil {
		return fmt.Errorf("%w; set http.listen to a free address", err)
	}
	env.Log.Info("starting", zap.String("version", cli.Version()), zap.String("http", "http://"+listener.Addr().String()))

	// The listener outlives the signal, so that probes and scrapes are answered during the drain.
	serving, stopServing := context.WithCancel(context.WithoutCancel(ctx))
	defer stopServing()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		return web.Serve(serving, listener, web.Deps{Status: statusReader(w), Health: w.Health, Metrics: registry, Log: env.Log, Version: cli.Version()})
	})
	group.Go(func() error {
		defer stopServing()
		return w.Run(ctx)
	})
	if err := group.Wait(); err != nil {
		return err
	}
	env.Log.Info("stopped")
	return nil
}
