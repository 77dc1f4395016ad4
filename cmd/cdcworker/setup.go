package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/check"
	"github.com/fencepost-cdc/fencepost/internal/cli"
	"github.com/fencepost-cdc/fencepost/internal/provision"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/sqlname"
	"github.com/fencepost-cdc/fencepost/internal/worker"
)

func setupCommand() *cobra.Command {
	var reshard, printSQL bool
	var role string
	cmd := &cobra.Command{
		Use:   "setup",
		Short: "Create the schema, publications and slot, or print SQL for an administrator",
		Long: `Does what "run" does on its first start. The slot retains WAL from then on, so start a
worker soon, or remove it all with "teardown".

With --print-sql it changes nothing, and prints a script for a superuser or the tables' owner. After it,
the worker runs with no more than REPLICATION and the right to read keys and versions.`,
		Example: `  cdcworker setup -c fencepost.yaml
  cdcworker setup --print-sql > setup.sql
  cdcworker setup --reshard   # after changing redis.shards`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("role") && !printSQL {
				return cli.Usage(errors.New("--role needs --print-sql"))
			}
			if cmd.Flags().Changed("role") && (role == "" || len(role) > sqlname.MaxLength || strings.HasPrefix(role, "pg_") || role == "public" || role == "none") {
				return cli.Usage(fmt.Errorf("--role takes a name of 1 to %d bytes that PostgreSQL does not reserve", sqlname.MaxLength))
			}
			env, err := cli.Open(cmd.Context(), cmd)
			if err != nil {
				return err
			}
			defer env.Close()
			if printSQL {
				return printScript(cmd, env, role)
			}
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
	cmd.Flags().BoolVar(&printSQL, "print-sql", false, "print a script for an administrator, and change nothing")
	cmd.Flags().StringVar(&role, "role", "", "with --print-sql, the `NAME` of the worker's role (default: the one in postgres.url)")
	cmd.Flags().BoolVar(&reshard, "reshard", false, "change the deployment to redis.shards; resets the caches")
	cmd.MarkFlagsMutuallyExclusive("print-sql", "reshard")
	return cmd
}

func printScript(cmd *cobra.Command, env *cli.Env, role string) error {
	engine, err := rules.New(env.Config)
	if err != nil {
		return err
	}
	script, err := provision.Script(cmd.Context(), env.Pool, env.Config, engine, role)
	if err != nil {
		return check.WithRemedy("postgres.url", env.Config.Postgres.URL, err)
	}
	_, err = io.WriteString(cmd.OutOrStdout(), script)
	return err
}
