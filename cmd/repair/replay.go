package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/repair"
)

func replayCommand() *cobra.Command {
	var req repair.ReplayRequest
	cmd := &cobra.Command{
		Use:   "replay (--from-lsn LSN | --since DURATION)",
		Short: "Apply past changes again, from the trailing slot",
		Long: `Apply past changes again, while the worker keeps running.

Each changed key gets a new generation and is published with replay=1, and the rules run again.
Both ends are commit LSNs and are included, so the lsn of a stream entry or a log line works.
How far back it reaches is set by replay.window and replay.max_wal; "cdcworker status" shows the range.`,
		Example: `  repair replay --since 20m --dry-run
  repair replay --from-lsn 0/16B3748 --to-lsn 0/1A00F20 --domain room
  repair replay --from-lsn 0/16B3748 --events`,
		Args: cobra.NoArgs,
		RunE: connected(func(ctx context.Context, s session, cmd *cobra.Command, _ []string) error {
			bar := newProgress(cmd, true)
			req.Progress = func(done, total int64) {
				if bar.update("WAL", done, total); done == total {
					bar.clear() // a log line follows
				}
			}
			report, err := s.repairer.Replay(ctx, req)
			bar.clear()
			if err != nil {
				return err
			}
			return show(cmd, report, printReplay)
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&req.From, "from-lsn", "", "the first commit `LSN` to replay")
	flags.StringVar(&req.To, "to-lsn", "", "the last commit `LSN` to replay (default: now)")
	flags.DurationVar(&req.Since, "since", 0, "start this long ago, by PostgreSQL's clock")
	flags.StringArrayVar(&req.Domains, "domain", nil, "replay only this `DOMAIN`, and no rules; may be repeated")
	flags.BoolVar(&req.Events, "events", false, "send outbox events again too, under their original ids")
	flags.BoolVar(&req.DryRun, "dry-run", false, "count what is in the range, and change nothing")
	flags.DurationVar(&req.Wait, "wait", time.Minute, "how long to wait for another replay")
	cmd.MarkFlagsOneRequired("from-lsn", "since")
	cmd.MarkFlagsMutuallyExclusive("from-lsn", "since")
	return cmd
}

func printReplay(w io.Writer, r repair.ReplayReport) {
	verb := "Replayed"
	if r.DryRun {
		verb = "Would replay"
	}
	if r.Empty {
		fmt.Fprintf(w, "Nothing to replay: there are no changes to the chosen domains and rules from %s to %s.\n", r.From, r.To)
	} else {
		fmt.Fprintf(w, "%s %s, %s and %s from %s to %s.\n", verb,
			counted(r.Changes, "change"), counted(r.Events, "event"), counted(r.RuleActions, "rule action"), r.From, r.To)
	}
	for _, domain := range slices.Sorted(maps.Keys(r.Domains)) {
		fmt.Fprintf(w, "  %s\t%d\n", domain, r.Domains[domain])
	}
	if r.EventsSkipped > 0 {
		fmt.Fprintf(w, "Left out %s; --events sends events again.\n", counted(r.EventsSkipped, "event"))
	}
	if r.Undeliverable > 0 {
		fmt.Fprintf(w, "Left out %s that cannot be delivered; see `repair outbox list`.\n", counted(r.Undeliverable, "row"))
	}
}
