// Package cli is what both commands share: flags, signals, exit codes and connections.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/fencepost-cdc/fencepost/internal/config"
)

const exitFine, exitFailed, exitUsage, exitDrift = 0, 1, 2, 3

// ErrDrift makes a command exit with status 3.
var ErrDrift = errors.New("drift remains")

type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// Usage marks err as the caller's mistake, so that the command exits with status 2. Nil stays nil.
func Usage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}

// Root returns a command with the flags that every subcommand takes.
func Root(name, short string) *cobra.Command {
	root := &cobra.Command{Use: name, Short: short, Version: Version(), SilenceErrors: true, SilenceUsage: true}
	root.SetVersionTemplate("{{.Name}} {{.Version}}\n")
	root.PersistentFlags().StringP(configFlag, "c", "",
		"configuration `FILE` (default: $"+configVariable+", else "+defaultFile+" if present, else the environment alone)")
	_ = root.MarkPersistentFlagFilename(configFlag, "yaml", "yml")
	return root
}

// Main runs root and returns the exit status. The first SIGINT or SIGTERM cancels the
// command's context, and a second ends the process.
func Main(root *cobra.Command, args []string, stdout, stderr io.Writer) int {
	ctx, stop := watchSignals(stderr)
	defer stop()
	root.SetArgs(append([]string{}, args...)) // cobra takes nil for os.Args
	root.SetOut(stdout)
	root.SetErr(stderr)
	root.InitDefaultCompletionCmd(args...)
	started := false
	prepare(root, &started)

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return exitFine
	}
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	fmt.Fprintf(stderr, "%s: %v\n", root.Name(), err)
	_, badUsage := errors.AsType[usageError](err)
	_, badConfig := errors.AsType[*config.Error](err)
	switch {
	case !started:
		fmt.Fprintf(stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
		return exitUsage
	case badUsage || badConfig:
		return exitUsage
	case errors.Is(err, ErrDrift):
		return exitDrift
	}
	return exitFailed
}

// prepare makes each command note that it was reached: any earlier error is one of usage.
func prepare(cmd *cobra.Command, started *bool) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	} else if cmd.Run == nil {
		// Left alone, cobra answers a mistyped subcommand with help and status 0.
		cmd.Args, cmd.RunE, cmd.SuggestionsMinimumDistance = cobra.ArbitraryArgs, needSubcommand, 2
	}
	for _, child := range cmd.Commands() {
		prepare(child, started)
	}
}

func needSubcommand(cmd *cobra.Command, args []string) error {
	var names []string
	for _, child := range cmd.Commands() {
		if child.IsAvailableCommand() {
			names = append(names, child.Name())
		}
	}
	if len(args) == 0 {
		return fmt.Errorf("name a command: %s", strings.Join(names, ", "))
	}
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return fmt.Errorf("unknown command %.80q; did you mean %s?", args[0], strings.Join(near, " or "))
	}
	return fmt.Errorf("unknown command %.80q; use one of %s", args[0], strings.Join(names, ", "))
}

func watchSignals(stderr io.Writer) (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		for range signals {
			if ctx.Err() != nil {
				fmt.Fprintln(stderr, "second signal: stopping at once")
				os.Exit(exitFailed)
			}
			cancel()
		}
	}()
	return ctx, func() {
		signal.Stop(signals)
		close(signals)
		cancel()
	}
}

// JSON writes v as indented JSON.
func JSON[T any](w io.Writer, v T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(v)
}
