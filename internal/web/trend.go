package web

import (
	"context"
	"sync"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/status"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

// The worker keeps ten minutes, so that a page opened after an alert shows what led up to it.
const sampleInterval, keptSamples = 2 * time.Second, 300

// sample is one point of the plots. A nil value could not be read, and breaks the line.
type sample struct {
	// At is in Unix milliseconds.
	At         int64    `json:"at"`
	PerSecond  *float64 `json:"per_second"`
	LagSeconds *float64 `json:"lag_seconds"`
	LagBytes   *int64   `json:"lag_bytes"`
}

// trend samples the servers and not this process, so a standby plots the same as the leader.
type trend struct {
	mu      sync.Mutex
	samples []sample
	last    status.Pulse
	lastAt  time.Time
}

func (t *trend) run(ctx context.Context, reader status.Reader) {
	for ctx.Err() == nil {
		next := time.Now().Add(sampleInterval)
		limited, cancel := context.WithDeadline(ctx, next)
		pulse := reader.Pulse(limited)
		cancel()
		t.add(pulse, time.Now())
		wait.For(ctx, time.Until(next))
	}
}

func (t *trend) add(pulse status.Pulse, at time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := sample{At: at.UnixMilli(), LagSeconds: pulse.Lag.Seconds, LagBytes: pulse.Lag.Bytes}
	if was, now := t.last.Entries, pulse.Entries; was != nil && now != nil && *now >= *was && at.After(t.lastAt) {
		s.PerSecond = new(float64(*now-*was) / at.Sub(t.lastAt).Seconds())
	}
	t.last, t.lastAt = pulse, at
	t.samples = append(t.samples[max(len(t.samples)+1-keptSamples, 0):], s)
}

func (t *trend) read() []sample {
	t.mu.Lock()
	defer t.mu.Unlock()
	return append([]sample{}, t.samples...)
}
