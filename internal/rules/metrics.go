package rules

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"
)

type counters struct {
	matches, deleted, patterns, messages, widened, skipped, scans *prometheus.CounterVec
}

// newCounters shares the counters that another Runner has put on reg.
func newCounters(reg prometheus.Registerer, log *zap.Logger) counters {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		vec := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "fencepost_rule_" + name + "_total", Help: help}, labels)
		if reg == nil {
			return vec
		}
		err := reg.Register(vec)
		if taken, ok := errors.AsType[prometheus.AlreadyRegisteredError](err); ok {
			if existing, ok := taken.ExistingCollector.(*prometheus.CounterVec); ok {
				return existing
			}
		}
		if err != nil {
			log.Error("a metric of rules is not exported", zap.Error(err))
		}
		return vec
	}
	return counters{
		matches:  counter("matches", "Changes and events that set a rule off.", "rule"),
		deleted:  counter("keys_deleted", "Keys that existed and were deleted.", "rule"),
		patterns: counter("patterns", "Patterns queued for a scan.", "rule"),
		messages: counter("messages", "Pub/Sub messages sent.", "rule"),
		widened:  counter("widened", "Keys and patterns in which a wildcard stood for a value.", "rule"),
		skipped:  counter("skipped", "Updates, deletes and messages that a rule left out.", "rule", "reason"),
		scans:    counter("scans", "Scans of the key space, each shared by every pattern that was due."),
	}
}

// record counts a batch that has been run.
func (r *Runner) record(a *Actions, patterns []step) {
	for _, s := range patterns {
		r.count.patterns.WithLabelValues(s.rule).Inc()
	}
	for rule, counts := range a.tallies {
		r.count.matches.WithLabelValues(rule.Name).Add(float64(counts.matches))
		r.count.widened.WithLabelValues(rule.Name).Add(float64(counts.widened))
		r.count.skipped.WithLabelValues(rule.Name, "unchanged").Add(float64(counts.unchanged))
		r.skip(rule.Name, "too_wide", counts.tooWide,
			"a delete was left out, because missing values left no literal text in its pattern; begin the template with some")
		r.skip(rule.Name, "no_channel", counts.noChannel, "a message was left out, because a value in its channel is missing")
	}
}

// skip counts what a rule left undone, and warns of it now and then.
func (r *Runner) skip(rule, reason string, n int, warning string) {
	if n > 0 {
		r.count.skipped.WithLabelValues(rule, reason).Add(float64(n))
		r.warnings.Warn(warning, zap.String("rule", rule))
	}
}
