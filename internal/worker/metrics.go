package worker

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// workerMetrics are the fencepost_* metrics of the stream and the servers. docs/metrics.md lists them.
type workerMetrics struct {
	changes, badRows, resets, failures *prometheus.CounterVec
	events, gaps                       prometheus.Counter
	apply                              prometheus.Histogram

	lagBytes, eventsLength, backlog, parked, ruleTasks prometheus.Gauge
	retained, headroom, domainOpen                     *prometheus.GaugeVec
}

func newMetrics(reg prometheus.Registerer, h *health, l *lag) *workerMetrics {
	with := promauto.With(reg)
	counters := func(name, help string, labels ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	gauges := func(name, help string, labels ...string) *prometheus.GaugeVec {
		return with.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, labels)
	}
	flag := func(name, help string, holds func(Role, error) bool) {
		with.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return oneIf(holds(h.read())) })
	}
	flag("fencepost_leader", "1 while this worker leads.", func(role Role, _ error) bool { return role == Leading })
	flag("fencepost_ready", "1 while /readyz answers 200.", func(_ Role, err error) bool { return err == nil })
	with.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "fencepost_lag_seconds", Help: "Age of the last commit when this worker applied it; it grows while the stream stalls.",
	}, l.seconds)
	m := &workerMetrics{
		changes:  counters("fencepost_changes_total", "Entries applied to fences and the invalidations stream.", "domain", "op"),
		badRows:  counters("fencepost_bad_rows_total", "Rows invalidated more widely than by their key and version.", "domain"),
		resets:   counters("fencepost_resets_total", "Resets of shards or domains because continuity could not be proved.", "reason"),
		failures: counters("fencepost_failures_total", "Failed sessions and periodic tasks.", "task"),
		events:   counters("fencepost_events_total", "Outbox events delivered.").WithLabelValues(),
		gaps:     counters("fencepost_gaps_total", "Stretches of WAL that could not be delivered.").WithLabelValues(),
		apply: with.NewHistogram(prometheus.HistogramOpts{
			Name: "fencepost_apply_seconds", Help: "Time to apply one batch, rules included.", Buckets: prometheus.ExponentialBuckets(0.00025, 4, 8),
		}),
		lagBytes:     gauges("fencepost_lag_bytes", "WAL that the slot has not confirmed.").WithLabelValues(),
		eventsLength: gauges("fencepost_events_stream_length", "Entries in the longest events stream.").WithLabelValues(),
		backlog:      gauges("fencepost_outbox_backlog", "Outbox rows waiting for delivery.").WithLabelValues(),
		parked:       gauges("fencepost_outbox_parked", "Rows parked as undeliverable.").WithLabelValues(),
		ruleTasks:    gauges("fencepost_rule_tasks", "Pattern deletes, second deletes and messages waiting.").WithLabelValues(),
		retained:     gauges("fencepost_slot_retained_bytes", "WAL that a slot keeps on disk.", "slot"),
		headroom:     gauges("fencepost_slot_headroom_bytes", "WAL that may be written before a slot is lost; +Inf with no cap.", "slot"),
		domainOpen:   gauges("fencepost_domain_open", "0 while a domain is closed and its reads go to PostgreSQL.", "domain"),
	}
	// increase() cannot see the first step of a series that did not exist before.
	for _, reason := range []string{"checkpoint_missing", "checkpoint_behind", "new_epoch", "postgres_recovered", "redis_lost_data", "domain_changed"} {
		m.resets.WithLabelValues(reason)
	}
	m.failures.WithLabelValues("session")
	return m
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
