package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/cli"
	"github.com/fencepost-cdc/fencepost/internal/worker"
)

func setupCommand() *cobra.Command {
	var reshard bool
	cmd := &cobra.Command{
		Use:   "setup",
		Short: "Create the schema, publications and slot, and exit",
		Long: `Does what "run" does on its first start. The slot retains WAL from then on, so start a
worker soon, or remove it all with "teardown".`,
		Example: "  cdcworker setup -c fencepost.yaml\n  cdcworker setup --reshard   # after changing redis.shards",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			env, err := cli.Open(cmd.Context(), cmd)
			if err != nil {
				return err
			}
			defer env.Close()
			w, err := newWorker(env, nil)
			if err != nil {
				return err
			}
			err = w.Setup(cmd.Context(), reshard)
			if errors.Is(err, worker.ErrLeaderRuns) {
				return fmt.Errorf("%w, and has set it up for its own config; stop the workers first", err)
			}
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), "Set up. Start `cdcworker run` soon: changes pile up in PostgreSQL until it runs.")
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&reshard, "reshard", false, "change the deployment to redis.shards; resets the caches")
	return cmd
}
