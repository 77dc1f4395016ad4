// Command repair is Fencepost's cron job and operator's tool.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/cli"
)

func main() { os.Exit(cli.Main(newRoot(), os.Args[1:], os.Stdout, os.Stderr)) }

func newRoot() *cobra.Command {
	root := cli.Root("repair", "Find and repair what has drifted between PostgreSQL and its caches")
	root.Long = root.Short + `.

It takes the worker's configuration, and works whether or not a worker is running.
Exit status: 0 fine, 1 failed, 2 bad usage or configuration, 3 drift remains.`
	root.Example = `  repair patrol --dry-run
  repair inspect room 42
  repair replay --since 20m`
	root.PersistentFlags().Bool(jsonFlag, false, "print the report as JSON")
	root.AddCommand(patrolCommand(), sweepCommand(), inspectCommand(), invalidateCommand(), replayCommand(), outboxCommand(), versionCommand())
	return root
}
