package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/repair"
)

func invalidateCommand() *cobra.Command {
	var req repair.InvalidateRequest
	cmd := &cobra.Command{
		Use:   "invalidate (DOMAIN [KEYPART...] | --matching PATTERN)",
		Short: "Invalidate a key, a whole domain, or plain keys by pattern",
		Long: `Invalidate one key, or a whole domain in one step whatever its size.

With --matching it deletes plain Redis keys instead, where the rules do, and never
one of Fencepost's own. Each use is logged with its reason.`,
		Example: `  repair invalidate room 42 --reason "edited during the restore"
  repair invalidate room
  repair invalidate --matching 'org:7:pricing:*' --dry-run`,
		Args: func(cmd *cobra.Command, args []string) error {
			if (len(args) > 0) == cmd.Flags().Changed("matching") {
				return errors.New("name either a domain, with or without a key, or a pattern with --matching")
			}
			return nil
		},
		RunE: connected(func(ctx context.Context, s session, cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				req.Domain, req.Key = args[0], args[1:]
			}
			report, err := s.repairer.Invalidate(ctx, req)
			if err != nil {
				return err
			}
			return show(cmd, report, printInvalidation)
		}),
	}
	cmd.Flags().StringVar(&req.Matching, "matching", "", "delete the plain keys that match this Redis `PATTERN`")
	cmd.Flags().StringVar(&req.Reason, "reason", "", "why, as `TEXT` for the log")
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "say what would happen, and change nothing")
	return cmd
}

func printInvalidation(w io.Writer, r repair.InvalidateReport) {
	invalidated, deleted := "Invalidated", "Deleted"
	if r.DryRun {
		invalidated, deleted = "Would invalidate", "Would delete"
	}
	switch r.Scope {
	case "pattern":
		fmt.Fprintf(w, "%s %s matching %s.\n", deleted, counted(r.Deleted, "key"), printable(r.Matching))
	case "key":
		fmt.Fprintf(w, "%s key %s of domain %s.\n", invalidated, printable(r.Key), r.Domain)
	default:
		fmt.Fprintf(w, "%s every key of domain %s.\n", invalidated, r.Domain)
	}
}
