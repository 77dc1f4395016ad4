package main

import (
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode/utf8"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/fencepost-cdc/fencepost/internal/cli"
)

const jsonFlag = "json"

// show prints a report as JSON, or has forPeople write it with tabs between its columns.
func show[T any](cmd *cobra.Command, report T, forPeople func(io.Writer, T)) error {
	if asJSON, _ := cmd.Flags().GetBool(jsonFlag); asJSON {
		return cli.JSON(cmd.OutOrStdout(), report)
	}
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	forPeople(table, report)
	return table.Flush()
}

// printable quotes text from users' data if it could be mistaken for layout, or drive a terminal.
func printable(text string) string {
	if text == "" || !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

func versionText(version *int64) string {
	if version == nil {
		return "none"
	}
	return strconv.FormatInt(*version, 10)
}

// counted writes a number with its noun, whose plural is regular.
func counted(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.FormatInt(n, 10) + " " + noun
}

// progress draws a bar on standard error, if that is a terminal.
type progress struct {
	terminal io.Writer
	bytes    bool
	label    string
	bar      *progressbar.ProgressBar
}

func newProgress(cmd *cobra.Command, bytes bool) *progress {
	if file, ok := cmd.ErrOrStderr().(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		return &progress{terminal: file, bytes: bytes}
	}
	return &progress{}
}

// update takes total as an estimate, which may be zero or too low.
func (p *progress) update(label string, done, total int64) {
	if p.terminal == nil {
		return
	}
	total = max(total, done+1)
	if p.bar == nil || label != p.label {
		p.clear()
		p.label, p.bar = label, progressbar.NewOptions64(total,
			progressbar.OptionSetWriter(p.terminal), progressbar.OptionSetDescription(label), progressbar.OptionShowCount(),
			progressbar.OptionShowBytes(p.bytes), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetPredictTime(false))
	}
	p.bar.ChangeMax64(total)
	_ = p.bar.Set64(done)
}

func (p *progress) clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
