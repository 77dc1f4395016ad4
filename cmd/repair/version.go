package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/cli"
)

func versionCommand() *cobra.Command {
	type build struct {
		Version string `json:"version"`
	}
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  repair version --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return show(cmd, build{cli.Version()}, func(w io.Writer, b build) { fmt.Fprintln(w, "repair", b.Version) })
		},
	}
}
