package catalog

import (
	"slices"
	"strings"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
)

// Finding is something wrong, and what to do about it.
type Finding struct {
	// Subject is what it is about: "domain room", "rule prices", "postgres", "redis".
	Subject string `json:"subject"`
	Problem string `json:"problem"`
	// Fix is the exact SQL or setting, or else advice.
	Fix string `json:"fix"`
	// Warning marks what does not stop the worker.
	Warning bool `json:"warning"`
}

func (f Finding) String() string { return f.Subject + ": " + f.Problem + "; fix: " + f.Fix }

// The subjects that are one entry of the config begin with these.
const domainPrefix, rulePrefix, outboxPrefix = "domain ", "rule ", "outbox table "

// AboutTable reports whether f concerns one domain, rule or outbox table, so that the rest can run in spite of it.
func (f Finding) AboutTable() bool {
	return strings.HasPrefix(f.Subject, domainPrefix) || strings.HasPrefix(f.Subject, rulePrefix) || strings.HasPrefix(f.Subject, outboxPrefix)
}

// Findings is an error that lists them all.
type Findings []Finding

func (fs Findings) Error() string {
	lines := make([]string, len(fs))
	for i, f := range fs {
		lines[i] = f.String()
	}
	return strings.Join(lines, "\n")
}

// Errors leaves out the warnings.
func (fs Findings) Errors() Findings {
	return slices.DeleteFunc(slices.Clone(fs), func(f Finding) bool { return f.Warning })
}

// Intrusion is the finding that keeps Fencepost from altering a publication that is not its own, if there is one.
func Intrusion(p decoder.Publication, got decoder.Published) Findings {
	if !p.Intrudes(got) {
		return nil
	}
	return Findings{{
		Subject: "publication " + p.Name, Problem: "it leaves out operations, rows or columns, and Fencepost did not create it",
		Fix: strings.Join(p.Statements(got), "; ") +
			"; -- but only if nothing else reads it and each of its tables has a replica identity. If in doubt, set postgres.publication to a new name",
	}}
}
