package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/cli"
	"github.com/fencepost-cdc/fencepost/internal/repair"
)

func patrolCommand() *cobra.Command {
	var options repair.PatrolOptions
	var rate uint32
	var textfile string
	cmd := &cobra.Command{
		Use:   "patrol",
		Short: "Compare every row with its fence, and repair drift",
		Long: `Compare every row with its fence and every fence with its row, and repair drift.

A difference is drift only if it is still there once the worker has caught up, or after
patrol.grace if none runs. An interrupted patrol goes on where it stopped.
It cannot see a missed change that kept its version, nor check a domain with no version column.
A dry run that finds drift exits with status 3.`,
		Example: `  repair patrol
  repair patrol --domain room --dry-run --json
  repair patrol --rate 20000 --textfile /var/lib/node_exporter/fencepost.prom`,
		Args: cobra.NoArgs,
		RunE: connected(func(ctx context.Context, s session, cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("rate") {
				s.Config.Patrol.Rate = int(min(rate, math.MaxInt32))
			}
			bar := newProgress(cmd, false)
			options.Progress = bar.update
			report, err := s.repairer.Patrol(ctx, options)
			bar.clear()
			if err != nil && (len(report.Domains) == 0 || ctx.Err() != nil) {
				return err
			}
			err = errors.Join(err, show(cmd, report, printPatrol))
			if textfile != "" {
				if failure := prometheus.WriteToTextfile(textfile, s.registry); failure != nil {
					err = errors.Join(err, fmt.Errorf("--textfile: %w; its directory must exist and be writable", failure))
				}
			}
			if left := report.Remaining(); err == nil && left > 0 {
				return fmt.Errorf("%w in %s; run `repair patrol` without --dry-run to repair it", cli.ErrDrift, counted(left, "key"))
			}
			return err
		}),
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&options.Domains, "domain", nil, "check only this `DOMAIN`; may be repeated")
	flags.BoolVar(&options.DryRun, "dry-run", false, "report drift, and change no fence")
	flags.BoolVar(&options.Seed, "seed", false, "create missing fences; for a sparse domain only if --domain names it")
	flags.BoolVar(&options.Restart, "restart", false, "start over instead of resuming an interrupted pass")
	flags.DurationVar(&options.Wait, "wait", time.Minute, "how long to wait for another patrol of the same domain")
	flags.Uint32Var(&rate, "rate", 0, "at most `N` rows per second, 0 for no limit (default: patrol.rate)")
	flags.StringVar(&textfile, "textfile", "", "write Prometheus metrics to `FILE`, for node_exporter")
	return cmd
}

func printPatrol(w io.Writer, report repair.PatrolReport) {
	if len(report.Domains) == 0 {
		fmt.Fprintln(w, "There is nothing to check: the worker's config has no domains.")
		return
	}
	fmt.Fprintln(w, "DOMAIN\tSCANNED\tDRIFT\tREPAIRED\tMAX GAP\tCONSISTENT\tRELATIONS")
	for _, d := range report.Domains {
		if d.NotCheckable != "" || d.Consistent == nil {
			fmt.Fprintf(w, "%s\t-\t-\t-\t-\t-\t-\n", d.Domain)
			continue
		}
		var relations []string
		for _, relation := range repair.Relations() {
			if n := d.Relations[relation]; n > 0 {
				relations = append(relations, fmt.Sprintf("%s=%d", relation, n))
			}
		}
		// Rounded down, so that 100% means no drift at all.
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%d\t%.2f%%\t%s\n", d.Domain, d.Scanned, d.Drift, d.Repaired, d.MaxGap,
			math.Floor(*d.Consistent*1e4)/100, strings.Join(relations, " "))
	}
	fmt.Fprintln(w)
	for _, d := range report.Domains {
		printRemarks(w, d)
	}
	fmt.Fprintln(w, "A missed change that kept its version leaves no trace here; `repair replay` and `repair invalidate` cover it.")
}

func printRemarks(w io.Writer, d repair.DomainReport) {
	remark := func(applies bool, text string) {
		if applies {
			fmt.Fprintf(w, "%s: %s\n", d.Domain, text)
		}
	}
	remark(d.NotCheckable != "", "not checked: "+printable(d.NotCheckable))
	remark(d.Error != "", "not finished: "+printable(d.Error))
	remark(d.Resumed, "resumed an interrupted pass, whose counts are included")
	remark(d.Seeded > 0, "created "+counted(d.Seeded, "fence"))
	remark(d.Changing > 0, counted(d.Changing, "row")+" changed during the check")
	remark(d.Skipped > 0, "skipped "+counted(d.Skipped, "row")+" with a NULL version or too long a key")
	remark(d.Unconfirmed > 0, counted(d.Unconfirmed, "key")+" could not be confirmed, because the worker is lagging; see `cdcworker status`")
	for _, s := range d.Samples {
		remark(true, fmt.Sprintf("key %s: %s (fence %s, row %s)", printable(s.Key), s.Relation, versionText(s.FenceVersion), versionText(s.DBVersion)))
	}
	remark(d.Drift > int64(len(d.Samples)), fmt.Sprintf("and %d more", d.Drift-int64(len(d.Samples))))
}
