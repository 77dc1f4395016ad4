// Package metrics defines the metrics that both the client and the worker export.
package metrics

import (
	"errors"
	"fmt"

	"github.com/prometheus/client_golang/prometheus"
)

// Fence holds the cache_* metrics.
type Fence struct {
	// Operations is labelled domain, operation, result.
	Operations *prometheus.CounterVec
	// Fallbacks is labelled domain, reason.
	Fallbacks *prometheus.CounterVec
	// StaleWrites is labelled cache_type, level.
	StaleWrites *prometheus.CounterVec
	// Pending is labelled domain.
	Pending *prometheus.GaugeVec
	// Repairs is labelled domain, result.
	Repairs *prometheus.CounterVec
	// Compared is labelled domain, relation.
	Compared *prometheus.CounterVec
	// Hits is labelled cache_type, level.
	Hits *prometheus.CounterVec
}

// NewFence registers the metrics on reg, or shares those already there. A nil reg exports nothing.
func NewFence(reg prometheus.Registerer) (*Fence, error) {
	var failed error
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return register(reg, prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels), &failed)
	}
	return &Fence{
		Operations:  counter("cache_fence_operations_total", "Operations on fences.", "domain", "operation", "result"),
		Fallbacks:   counter("cache_db_fallback_total", "Reads that went to PostgreSQL.", "domain", "reason"),
		StaleWrites: counter("cache_stale_write_reject_total", "Fills refused because something newer was known.", "cache_type", "level"),
		Repairs:     counter("cache_fence_repair_total", "Fences repaired by readers, the sweeper and the patrol.", "domain", "result"),
		Compared:    counter("cache_fence_db_compare", "Comparisons of a fence with its row.", "domain", "relation"),
		Hits:        counter("cache_hits_total", "Reads served from a cache level.", "cache_type", "level"),
		Pending: register(reg, prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "cache_fence_pending", Help: "Open reservations: a client's own, or all that the sweeper left.",
		}, []string{"domain"}), &failed),
	}, failed
}

func register[C prometheus.Collector](reg prometheus.Registerer, collector C, failed *error) C {
	if reg == nil {
		return collector
	}
	err := reg.Register(collector)
	if taken, ok := errors.AsType[prometheus.AlreadyRegisteredError](err); ok {
		if existing, ok := taken.ExistingCollector.(C); ok {
			return existing
		}
	}
	if err != nil {
		*failed = fmt.Errorf("register metrics: %w", err)
	}
	return collector
}
