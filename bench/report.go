package main

import (
	"fmt"
	"slices"
	"time"
)

// table gathers one sample per round for each named figure.
type table struct {
	names   []string
	samples map[string][]float64
	// withheld is the most CPU time that a hypervisor kept from any of the rounds, as a share.
	withheld float64
	// discarded counts the rounds that were replaced by calmer ones.
	discarded int
}

func (t *table) add(name string, value float64) {
	if t.samples == nil {
		t.samples = map[string][]float64{}
	}
	if t.samples[name] == nil {
		t.names = append(t.names, name)
	}
	t.samples[name] = append(t.samples[name], value)
}

func (t *table) print(title string) {
	fmt.Printf("\n%s (up to %.0f%% of CPU time withheld; %d rounds replaced)\n", title, 100*t.withheld, t.discarded)
	for _, name := range t.names {
		values := t.samples[name]
		fmt.Printf("  %-58s %12s   (%s to %s)\n", name, number(quantile(values, 0.5)), number(slices.Min(values)), number(slices.Max(values)))
	}
}

// ratio prints the median of a over b, round by round.
func (t *table) ratio(label, a, b, target string) {
	ratios := make([]float64, len(t.samples[a]))
	for i := range ratios {
		ratios[i] = t.samples[a][i] / t.samples[b][i]
	}
	if target != "" {
		target = "   target: " + target
	}
	fmt.Printf("  = %-56s %11.2fx%s\n", label, quantile(ratios, 0.5), target)
}

func number(value float64) string {
	if value < 100 {
		return fmt.Sprintf("%.2f", value)
	}
	return fmt.Sprintf("%.0f", value)
}

func quantile(values []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return sorted[min(int(q*float64(len(sorted))), len(sorted)-1)]
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
