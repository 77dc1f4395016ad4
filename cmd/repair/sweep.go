package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/repair"
)

func sweepCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "sweep",
		Short: "End the reservations of writers that are gone",
		Long: `End the reservations whose transactions have committed or rolled back.

A running worker does this every second. The reservation of an open transaction is always kept.`,
		Example: `  repair sweep
  repair sweep --json`,
		Args: cobra.NoArgs,
		RunE: connected(func(ctx context.Context, s session, cmd *cobra.Command, _ []string) error {
			// An empty index never asks PostgreSQL, so a wrong prefix would pass for a clean one.
			if _, err := registry.Load(ctx, s.Pool, s.Config.Redis.Prefix); err != nil {
				return err
			}
			report, err := s.repairer.Sweep(ctx)
			if err != nil {
				return err
			}
			return show(cmd, report, func(w io.Writer, r repair.SweepReport) {
				fmt.Fprintf(w, "Reservations: %d finalized, %d expired, %d kept (%d overdue).\n", r.Finalized, r.Expired, r.Kept, r.Overdue)
			})
		}),
	}
}
