package repair

import (
	"strings"
)

const maxSamples, maxSampleKey = 10, 200

// PatrolReport is the outcome of a patrol.
type PatrolReport struct {
	DryRun  bool           `json:"dry_run"`
	Domains []DomainReport `json:"domains"`
}

// Remaining counts the drift that was found and left.
func (p PatrolReport) Remaining() (n int64) {
	for _, d := range p.Domains {
		n += d.Drift - d.Repaired
	}
	return n
}

// DomainReport is the outcome of a pass over one domain.
type DomainReport struct {
	Domain string `json:"domain"`
	// NotCheckable says why the domain was left out, and Error why its pass did not finish.
	NotCheckable string `json:"not_checkable,omitempty"`
	Error        string `json:"error,omitempty"`
	// Resumed means that the counts include those of an earlier attempt.
	Resumed bool `json:"resumed"`

	Scanned   int64              `json:"scanned"`
	Relations map[Relation]int64 `json:"relations"`
	// Drift counts wrong fences, and reservations that outlived their writers.
	Drift    int64 `json:"drift"`
	Repaired int64 `json:"repaired"`
	Seeded   int64 `json:"seeded"`
	// Changing rows were written to while they were checked. Unconfirmed ones looked wrong, but a
	// lagging worker had not reached them. Skipped ones have a NULL version or too long a key.
	// None of the three is in Relations.
	Changing    int64 `json:"changing"`
	Unconfirmed int64 `json:"unconfirmed"`
	Skipped     int64 `json:"skipped"`

	MaxGap  uint64   `json:"max_version_gap"`
	Samples []Sample `json:"samples"`
	// Consistent is the share of keys that neither drifted nor are unconfirmed, from 0 to 1. It is nil if nothing could be checked.
	Consistent *float64 `json:"consistent"`
	Seconds    float64  `json:"seconds"`
}

// Sample is a key that had drifted.
type Sample struct {
	Key          string   `json:"key"`
	Relation     Relation `json:"relation"`
	FenceVersion *int64   `json:"fence_version"`
	DBVersion    *int64   `json:"db_version"`
}

func newReport(domain string) DomainReport {
	report := DomainReport{Domain: domain, Relations: map[Relation]int64{}, Samples: []Sample{}}
	for _, relation := range Relations() {
		report.Relations[relation] = 0
	}
	return report
}

func (d *DomainReport) count(relation Relation) {
	if relation == notCheckable {
		d.Skipped++
	} else {
		d.Relations[relation]++
	}
}

func (d *DomainReport) countDrift(s suspect) {
	d.Relations[s.relation]++
	d.Drift++
	d.MaxGap = max(d.MaxGap, gap(s.fence.Fence, s.row))
	if len(d.Samples) < maxSamples {
		// A key from Redis may hold bytes that jsonb cannot.
		key := strings.ToValidUTF8(strings.ReplaceAll(s.ref.Key[:min(len(s.ref.Key), maxSampleKey)], "\x00", "\xff"), "\uFFFD")
		d.Samples = append(d.Samples, Sample{Key: key, Relation: s.relation, FenceVersion: nullable(s.fence.Version), DBVersion: s.row.Version})
	}
}

// add takes in the counts of one page.
func (d *DomainReport) add(page DomainReport) {
	for relation, n := range page.Relations {
		d.Relations[relation] += n
	}
	d.Scanned += page.Scanned
	d.Drift += page.Drift
	d.Repaired += page.Repaired
	d.Seeded += page.Seeded
	d.Changing += page.Changing
	d.Unconfirmed += page.Unconfirmed
	d.Skipped += page.Skipped
	d.MaxGap = max(d.MaxGap, page.MaxGap)
	d.Samples = append(d.Samples, page.Samples[:min(len(page.Samples), maxSamples-len(d.Samples))]...)

	checked := d.Changing + d.Unconfirmed
	for _, n := range d.Relations {
		checked += n
	}
	d.Consistent = new(1 - float64(d.Drift+d.Unconfirmed)/float64(max(checked, 1)))
}
