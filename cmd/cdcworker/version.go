package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/cli"
)

func versionCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  cdcworker version --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if asJSON {
				return cli.JSON(cmd.OutOrStdout(), map[string]string{"version": cli.Version()})
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "cdcworker", cli.Version())
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the version as JSON")
	return cmd
}
