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
	root.AddCommand(runCommand(), setupCommand())
	return root
}
