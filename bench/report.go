package main

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// table gathers one sample per round for each named figure.
type table struct {
	names   []string
	samples map[string][]float64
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
	fmt.Printf("\n%s\n", title)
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

// throughput calls op from several goroutines for a spell, and returns calls per second.
// Each goroutine counts its calls in n, from a start of its own.
func throughput(ctx context.Context, goroutines int, spell time.Duration, op func(n int) error) (float64, error) {
	var total atomic.Int64
	var over atomic.Bool
	var group errgroup.Group
	began := time.Now()
	defer time.AfterFunc(spell, func() { over.Store(true) }).Stop()
	for g := range goroutines {
		group.Go(func() error {
			n := 0
			for ; !over.Load(); n++ {
				if err := op(g*7919 + n); err != nil {
					return err
				}
			}
			total.Add(int64(n))
			return ctx.Err()
		})
	}
	err := group.Wait()
	return float64(total.Load()) / time.Since(began).Seconds(), err
}

// contender is one side of a comparison.
type contender struct {
	name string
	op   func(n int) error
}

// turns splits each spell, so that a machine whose speed drifts treats every contender alike.
const turns = 5

// race runs each contender for a spell per round, and records convert(calls per second).
func (r run) race(ctx context.Context, goroutines int, convert func(float64) float64, contenders ...contender) (*table, error) {
	t := &table{}
	for range r.rounds {
		rates := make([]float64, len(contenders))
		for turn := range turns * len(contenders) {
			i := turn % len(contenders)
			rate, err := throughput(ctx, goroutines, r.spell/turns, contenders[i].op)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", contenders[i].name, err)
			}
			rates[i] += rate / turns
		}
		for i, c := range contenders {
			t.add(c.name, convert(rates[i]))
		}
	}
	return t, nil
}

// alternate times each call, from one goroutine, and records each round's median in microseconds.
func (r run) alternate(contenders ...contender) (*table, error) {
	const streak = 50
	t := &table{}
	for range r.rounds {
		delays := make([][]float64, len(contenders))
		for n, end := 0, time.Now().Add(r.spell); n < streak*len(contenders) || time.Now().Before(end); n++ {
			i, began := n/streak%len(contenders), time.Now()
			if err := contenders[i].op(n); err != nil {
				return nil, fmt.Errorf("%s: %w", contenders[i].name, err)
			}
			delays[i] = append(delays[i], micros(time.Since(began)))
		}
		for i, c := range contenders {
			t.add(c.name, quantile(delays[i], 0.5))
		}
	}
	return t, nil
}

func perSecond(rate float64) float64 { return rate }
func nanosEach(rate float64) float64 { return 1e9 / rate }
