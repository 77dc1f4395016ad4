package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/spf13/cobra"
	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/cli"
	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/registry"
)

func outboxCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "outbox",
		Short: "List, retry or drop outbox rows that could not be delivered",
		Example: `  repair outbox list
  repair outbox retry 12 13
  repair outbox drop 14`,
	}
	cmd.AddCommand(listCommand(),
		parkedCommand("retry", "Put parked rows back in the outbox, under their original event ids", "queued again", delivery.Retry),
		parkedCommand("drop", "Delete parked rows for good", "dropped", delivery.Drop))
	return cmd
}

type parkedList struct {
	Parked []delivery.ParkedRow `json:"parked"`
	// More means that rows were left out by the limit.
	More bool `json:"more"`
}

func listCommand() *cobra.Command {
	var after int64
	var limit uint16
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List parked rows with their reasons, oldest first",
		Example: `  repair outbox list
  repair outbox list --after 100 --limit 1000 --json`,
		Args: cobra.NoArgs,
		RunE: connected(func(ctx context.Context, s session, cmd *cobra.Command, _ []string) error {
			if limit == 0 {
				return cli.Usage(errors.New("--limit must be at least 1"))
			}
			if _, err := registry.Load(ctx, s.Pool, s.Config.Redis.Prefix); err != nil {
				return err
			}
			rows, err := delivery.Parked(ctx, s.Pool, s.Config.Redis.Prefix, after, int(limit)+1)
			if err != nil {
				return err
			}
			shown := append([]delivery.ParkedRow{}, rows[:min(len(rows), int(limit))]...)
			return show(cmd, parkedList{Parked: shown, More: len(rows) > len(shown)}, printParked)
		}),
	}
	cmd.Flags().Int64Var(&after, "after", 0, "list only rows above this `ID`")
	cmd.Flags().Uint16Var(&limit, "limit", 100, "list at most `N` rows")
	return cmd
}

func printParked(w io.Writer, list parkedList) {
	if len(list.Parked) == 0 {
		fmt.Fprintln(w, "No rows are parked.")
		return
	}
	fmt.Fprintln(w, "ID\tPARKED\tSOURCE\tTOPIC\tKEY\tTYPE\tBYTES\tREASON")
	for _, row := range list.Parked {
		fmt.Fprintf(w, "%d\t%s\t%s\t%.40s\t%.40s\t%.40s\t%d\t%s\n", row.ID, row.ParkedAt.UTC().Format(time.RFC3339),
			printable(row.Source), printable(row.Topic), printable(row.Key), printable(row.Type), row.Bytes, printable(row.Reason))
	}
	if list.More {
		fmt.Fprintf(w, "There are more; use --after %d.\n", list.Parked[len(list.Parked)-1].ID)
	}
}

type parkedOutcome struct {
	Done   []int64 `json:"done"`
	Failed []int64 `json:"failed"`
}

// parkedCommand applies act to each row named. One that fails does not stop the rest.
func parkedCommand(name, short, result string, act func(context.Context, *pgxpool.Pool, string, int64) error) *cobra.Command {
	var ids []int64
	return &cobra.Command{
		Use:     name + " ID...",
		Short:   short,
		Example: "  repair outbox " + name + " 12 13",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("name at least one row by its ID in `repair outbox list`")
			}
			for _, arg := range args {
				id, err := strconv.ParseInt(arg, 10, 64)
				if err != nil {
					return fmt.Errorf("%.40q is not an ID; use the numbers that `repair outbox list` shows", arg)
				}
				ids = append(ids, id)
			}
			return nil
		},
		RunE: connected(func(ctx context.Context, s session, cmd *cobra.Command, _ []string) (failed error) {
			if _, err := registry.Load(ctx, s.Pool, s.Config.Redis.Prefix); err != nil {
				return err
			}
			outcome := parkedOutcome{Done: []int64{}, Failed: []int64{}}
			for _, id := range ids {
				if err := act(ctx, s.Pool, s.Config.Redis.Prefix, id); err != nil {
					outcome.Failed, failed = append(outcome.Failed, id), errors.Join(failed, err)
					continue
				}
				outcome.Done = append(outcome.Done, id)
				s.Log.Info("parked row "+result, zap.Int64("id", id))
			}
			return errors.Join(failed, show(cmd, outcome, func(w io.Writer, outcome parkedOutcome) {
				for _, id := range outcome.Done {
					fmt.Fprintf(w, "Row %d is %s.\n", id, result)
				}
			}))
		}),
	}
}
