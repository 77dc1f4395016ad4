package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/repair"
)

func inspectCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "inspect DOMAIN KEYPART...",
		Short: "Show one key's fence beside its row",
		Long: `Show one key's fence beside its row. It changes nothing.

Give one part for each key column, in order. The two are read one after the other,
so a key that is being written may differ for a moment.`,
		Example: `  repair inspect room 42
  repair inspect member 42 7 --json
  repair inspect account -- -1`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < 2 {
				return errors.New("name a domain and a key, as in: repair inspect room 42")
			}
			return nil
		},
		RunE: connected(func(ctx context.Context, s session, cmd *cobra.Command, args []string) error {
			found, err := s.repairer.Inspect(ctx, args[0], args[1:]...)
			if err != nil {
				return err
			}
			return show(cmd, found, printInspection)
		}),
	}
}

func printInspection(w io.Writer, found repair.Inspection) {
	fmt.Fprintf(w, "key\t%s %s\nredis key\t%s\n", found.Domain, printable(found.Key), printable(found.RedisKey))
	switch f := found.Fence; {
	case f == nil:
		fmt.Fprintln(w, "fence\tnone")
	case f.Deleted:
		fmt.Fprintf(w, "fence\tdeleted at version %s, generation %s\n", versionText(f.Version), f.Generation)
	default:
		fmt.Fprintf(w, "fence\tversion %s, generation %s\n", versionText(f.Version), f.Generation)
	}
	if found.Fence != nil && found.Fence.Pending != nil {
		p := found.Fence.Pending
		fmt.Fprintf(w, "reserved\tversion %s, transaction %d, lease until %s\n", versionText(p.Version), p.XID, p.Deadline.Format(time.RFC3339))
	}
	if found.RowExists != nil && *found.RowExists {
		fmt.Fprintf(w, "row\tversion %s\n", versionText(found.DBVersion))
	} else if found.RowExists != nil {
		fmt.Fprintln(w, "row\tnone")
	}
	if found.NotCheckable != "" {
		fmt.Fprintf(w, "relation\t%s: %s\n", found.Relation, printable(found.NotCheckable))
	} else {
		fmt.Fprintf(w, "relation\t%s\n", found.Relation)
	}
}
