package main

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/check"
	"github.com/fencepost-cdc/fencepost/internal/cli"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// checkReport is the output of check --json.
type checkReport struct {
	OK       bool             `json:"ok"`
	Findings catalog.Findings `json:"findings"`
}

func checkCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Report every problem with the servers and the config, and its fix",
		Long: `Checks PostgreSQL's settings, the role's rights, the tables, the publications and Redis. It changes
nothing, and can run beside a worker. The exit status is 1 if there are errors; warnings do not count.`,
		Example: "  cdcworker check -c fencepost.yaml\n  cdcworker check --json",
		Args:    cobra.NoArgs,
		RunE: withEnv(func(cmd *cobra.Command, env *cli.Env) error {
			engine, err := rules.New(env.Config)
			if err != nil {
				return err
			}
			found := check.All(cmd.Context(), check.Target{
				Config: env.Config, Pool: env.Pool, RulesRedis: env.RulesRedis, Engine: engine,
				Store: store.New(env.Redis, keys.NewLayout(env.Config.Redis.Prefix, env.Config.Redis.Shards), 5*time.Second),
			})
			if err := cmd.Context().Err(); err != nil {
				return err
			}
			errs := len(found.Errors())
			if asJSON {
				err = cli.JSON(cmd.OutOrStdout(), checkReport{OK: errs == 0, Findings: found})
			} else {
				printFindings(cmd.OutOrStdout(), found)
			}
			if errs > 0 {
				return fmt.Errorf("%s; apply the fixes, and check again", quantity(errs, "error", "errors"))
			}
			return err
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the findings as JSON")
	return cmd
}

func printFindings(w io.Writer, found catalog.Findings) {
	for _, f := range found {
		level := "error"
		if f.Warning {
			level = "warning"
		}
		fmt.Fprintf(w, "%s: %s: %s\n  fix: %s\n\n", level, escapeControls(f.Subject), escapeControls(f.Problem), escapeControls(f.Fix))
	}
	if len(found.Errors()) == 0 {
		fmt.Fprintf(w, "No errors, %s. Ready for `cdcworker run`.\n", quantity(len(found), "warning", "warnings"))
	}
}
