package status

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
)

const unknown = "unknown"

// Print writes the report for people.
func (r Report) Print(out io.Writer, now time.Time) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	row := func(label, text string) { fmt.Fprintf(w, "%s\t%s\n", label, oneLine(text)) }
	row("State", string(r.State))
	row("Deployment", fmt.Sprintf("prefix %s, mode %s, shards %d", r.Prefix, r.Mode, r.Shards))
	row("Leader", r.leaderText())
	row("Lag", r.lagText())
	if r.Slot != nil {
		row("Slot", r.Slot.Name+", "+r.Slot.State)
	}
	if r.Lag.Bytes != nil {
		headroom := "max_slot_wal_keep_size sets no cap"
		if r.Slot.Headroom != nil {
			headroom = size(*r.Slot.Headroom) + " of headroom"
		}
		row("Retained WAL", size(r.Slot.Retained)+"; "+headroom)
	}
	row("Replay range", r.replayText(now))
	row("Reservations", known(r.Reservations, func(n Reservations) string { return fmt.Sprintf("%d pending, %d overdue", n.Pending, n.Overdue) }))
	row("Outbox", known(r.Outbox, func(n Outbox) string { return fmt.Sprintf("%d waiting, %d parked", n.Backlog, n.Parked) }))

	if len(r.Domains) > 0 {
		fmt.Fprintln(w, "\nDOMAIN\tTABLE\tSTATE\tLAST PATROL")
	}
	for _, d := range r.Domains {
		state := "open"
		if d.Closed != "" {
			state = "closed"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", oneLine(d.Name), oneLine(cmp.Or(d.Table, "-")), state, d.patrolText(now))
	}
	if len(r.Gaps) > 0 {
		fmt.Fprintln(w, "\nGAP FOUND\tFROM\tTO\tREASON")
	}
	for _, gap := range r.Gaps {
		fmt.Fprintf(w, "%s ago\t%s\t%s\t%s\n", since(gap.FoundAt, now), gap.From, gap.To, oneLine(gap.Reason))
	}
	if len(r.Problems) > 0 {
		fmt.Fprintln(w, "\nProblems")
	}
	for _, problem := range r.Problems {
		fmt.Fprintln(w, "- "+oneLine(problem.Text))
		if problem.Detail != "" {
			fmt.Fprintln(w, "  "+oneLine(problem.Detail))
		}
	}
	return w.Flush()
}

func known[T any](value *T, describe func(T) string) string {
	if value == nil {
		return unknown
	}
	return describe(*value)
}

func (r Report) leaderText() string {
	switch l := r.Leader; {
	case r.Reservations == nil:
		return unknown
	case l == nil || l.IdleSeconds == nil:
		return "none"
	case l.Alive:
		return l.Name
	default:
		return fmt.Sprintf("none; the last was %s, %s ago", l.Name, seconds(*l.IdleSeconds))
	}
}

func (r Report) lagText() string {
	var parts []string
	if r.Lag.Bytes != nil {
		parts = append(parts, size(*r.Lag.Bytes))
	}
	if r.Lag.Seconds != nil {
		parts = append(parts, seconds(*r.Lag.Seconds))
	}
	return cmp.Or(strings.Join(parts, ", "), unknown)
}

func (r Report) replayText(now time.Time) string {
	switch k := r.Replay; {
	case k == nil:
		return unknown
	case k.Unavailable != "":
		return "none: " + k.Unavailable
	default:
		return fmt.Sprintf("%s to %s (the last %s, retaining %s)", k.From, k.To, since(k.Since, now), size(k.Retained))
	}
}

func (d Domain) patrolText(now time.Time) string {
	if !d.Versioned {
		return "- (no version column)"
	}
	if len(d.Patrols) == 0 {
		return "none yet"
	}
	p := d.Patrols[0]
	text := fmt.Sprintf("%s ago: %d scanned, %d drifted, %d repaired", since(p.FinishedAt, now), p.Scanned, p.Drift, p.Repaired)
	if p.DryRun {
		text += " (dry run)"
	}
	return text
}

// oneLine keeps a table's name or a server's message from breaking the layout, or driving a terminal.
func oneLine(text string) string {
	return strings.Map(func(r rune) rune {
		if !strconv.IsPrint(r) {
			return '\uFFFD'
		}
		return r
	}, strings.Join(strings.Fields(text), " "))
}

func since(then, now time.Time) string {
	return seconds(max(now.Sub(then), 0).Round(time.Second).Seconds())
}

func seconds(n float64) string {
	if n < 10 {
		return strings.TrimSuffix(strconv.FormatFloat(n, 'f', 1, 64), ".0") + "s"
	}
	return time.Duration(n * float64(time.Second)).Round(time.Second).String()
}

func size(bytes int64) string {
	n, unit := float64(max(bytes, 0)), 0
	units := []string{"B", "KiB", "MiB", "GiB", "TiB"}
	for ; n >= 1024 && unit < len(units)-1; unit++ {
		n /= 1024
	}
	return strconv.FormatFloat(n, 'f', min(unit, 1), 64) + " " + units[unit]
}
