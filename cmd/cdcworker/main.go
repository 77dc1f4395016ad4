// Command cdcworker keeps Redis and in-process caches true to PostgreSQL.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/cli"
)

func main() { os.Exit(cli.Main(root(), os.Args[1:], os.Stdout, os.Stderr)) }

func root() *cobra.Command {
	root := cli.Root("cdcworker", "Keep Redis and in-process caches true to PostgreSQL")
	root.Long = root.Short + `.

Exit status: 0 fine, 1 failed, 2 bad usage or configuration.`
	root.Example = `  cdcworker init --postgres-url postgres://app@localhost/app --redis-url redis://localhost:6379 -o fencepost.yaml
  cdcworker check
  cdcworker run`
	root.AddCommand(initCommand(), checkCommand(), setupCommand(), runCommand(), statusCommand(), teardownCommand(), versionCommand())
	return root
}

// withEnv gives a command the config and the clients, for as long as it runs.
func withEnv(run func(*cobra.Command, *cli.Env) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, _ []string) error {
		env, err := cli.Open(cmd.Context(), cmd)
		if err != nil {
			return err
		}
		defer env.Close()
		return run(cmd, env)
	}
}
