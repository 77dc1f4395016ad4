package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/check"
	"github.com/fencepost-cdc/fencepost/internal/cli"
	"github.com/fencepost-cdc/fencepost/internal/connect"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/teardown"
)

func teardownCommand() *cobra.Command {
	var yes, force bool
	cmd := &cobra.Command{
		Use:   "teardown",
		Short: "Remove the deployment's slots, publications, schema and Redis keys",
		Long: `Removes what "run" and "setup" made, so that an abandoned deployment cannot fill PostgreSQL's disk.
Stop every worker first. Without --yes it only says what it would remove, and exits with status 2.

Running clients go on reading from PostgreSQL. Their fenced writes fail, as do calls of the SQL functions.`,
		Example: "  cdcworker teardown -c fencepost.yaml\n  cdcworker teardown --yes",
		Args:    cobra.NoArgs,
		RunE: withEnv(func(cmd *cobra.Command, env *cli.Env) error {
			plan, err := teardown.Prepare(cmd.Context(), teardown.Target{Config: env.Config, Pool: env.Pool, Redis: env.Redis, Force: force})
			if err != nil {
				return check.WithRemedy("postgres.url", env.Config.Postgres.URL, err)
			}
			defer plan.Close()
			// The environment overrides the file, so the target may not be the one that -c suggests.
			fmt.Fprintf(cmd.OutOrStdout(), "PostgreSQL: %s\nRedis: %s\n", connect.Redact(env.Config.Postgres.URL), connect.Redact(env.Config.Redis.URL))
			printTeardown(cmd.OutOrStdout(), plan, env.Config.Redis.Prefix)
			if !yes {
				return cli.Usage(errors.New("nothing was removed; add --yes to go ahead"))
			}
			if err := plan.Apply(cmd.Context()); err != nil || plan.Empty() {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), "Removed.")
			return err
		}),
	}
	cmd.Flags().BoolVar(&yes, "yes", false, "remove it all; this cannot be undone")
	cmd.Flags().BoolVar(&force, "force", false, "clear the Redis prefix even if another deployment wrote it, and drop the schema even if functions call it")
	return cmd
}

func printTeardown(w io.Writer, p *teardown.Plan, prefix string) {
	item := func(format string, args ...any) { fmt.Fprintln(w, " ", escapeControls(fmt.Sprintf(format, args...))) }
	if p.Empty() {
		fmt.Fprintln(w, "Found nothing to remove.")
	} else {
		fmt.Fprintln(w, "To remove:")
	}
	for _, slot := range p.Slots {
		item("slot %s", slot)
	}
	for _, publication := range p.Publications {
		item("publication %s", publication)
	}
	if p.Schema || p.Recorded {
		what := "schema fencepost"
		if !p.Schema {
			what = "this deployment's rows in schema fencepost"
		}
		item("%s, with %s, %s and %s", what, quantity(p.Undelivered, "undelivered outbox row", "undelivered outbox rows"),
			quantity(p.Parked, "parked row", "parked rows"), quantity(p.Tasks, "pending task of rules", "pending tasks of rules"))
	}
	if p.RedisLeft == nil && p.Keys > 0 {
		item("%s matching %s*, with %s (%s, %s)", quantity(p.Keys, "Redis key", "Redis keys"), keys.Own(prefix),
			quantity(p.Invalidations+p.Events, "stream entry", "stream entries"),
			quantity(p.Invalidations, "invalidation", "invalidations"), quantity(p.Events, "event", "events"))
	}
	if len(p.Kept) > 0 || p.RedisLeft != nil {
		fmt.Fprintln(w, "To leave:")
	}
	for _, kept := range p.Kept {
		item("%s", kept)
	}
	if p.RedisLeft != nil {
		item("the keys in Redis: %v", p.RedisLeft)
	}
}
