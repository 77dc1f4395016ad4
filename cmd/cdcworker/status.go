package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/cli"
	"github.com/fencepost-cdc/fencepost/internal/status"
	"github.com/fencepost-cdc/fencepost/internal/worker"
)

func statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the leader, lag, retained WAL, backlogs and last patrols",
		Long: `Reads PostgreSQL and Redis, so it works with every worker down. It changes nothing.

It exits with status 0 whatever the deployment's state. If a server cannot be read, or the
deployment is not set up, it shows the rest and exits with status 1.`,
		Example: "  cdcworker status -c fencepost.yaml\n  cdcworker status --json | jq -e '.state == \"ok\"'",
		Args:    cobra.NoArgs,
		RunE: withEnv(func(cmd *cobra.Command, env *cli.Env) error {
			w, err := newWorker(env, nil)
			if err != nil {
				return err
			}
			report := statusReader(w).Read(cmd.Context(), 1)
			if err := cmd.Context().Err(); err != nil {
				return err
			}
			if asJSON {
				err = cli.JSON(cmd.OutOrStdout(), report)
			} else {
				err = report.Print(cmd.OutOrStdout(), time.Now())
			}
			if err == nil && !report.Complete {
				return errors.New(report.Problems[0].Text)
			}
			return err
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the report as JSON")
	return cmd
}

func statusReader(w *worker.Worker) status.Reader {
	return status.Reader{Config: w.Config, Pool: w.Pool, Store: w.Store, Repairer: w.Repairer}
}
