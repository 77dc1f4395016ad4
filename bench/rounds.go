package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// repeat measures round after round until enough were calm or the spare ones are used up, and keeps the calmest.
// It never looks at the results to choose.
func (r run) repeat(measure func(*table) error) (*table, error) {
	var rounds []*table
	for len(rounds) < r.rounds || (len(rounds) < r.rounds+r.spare && rounds[r.rounds-1].withheld > r.calm) {
		round, steal := &table{}, watchSteal()
		if err := measure(round); err != nil {
			return nil, err
		}
		round.withheld, rounds = steal(), append(rounds, round)
		slices.SortFunc(rounds, func(a, b *table) int { return cmp.Compare(a.withheld, b.withheld) })
	}
	kept := &table{withheld: rounds[r.rounds-1].withheld, discarded: len(rounds) - r.rounds}
	for _, round := range rounds[:r.rounds] {
		for _, name := range round.names {
			kept.add(name, round.samples[name][0])
		}
	}
	return kept, nil
}

// inTurn stops at the first step that fails.
func inTurn(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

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
	return r.repeat(func(t *table) error {
		rates := make([]float64, len(contenders))
		for turn := range turns * len(contenders) {
			i := turn % len(contenders)
			rate, err := throughput(ctx, goroutines, r.spell/turns, contenders[i].op)
			if err != nil {
				return fmt.Errorf("%s: %w", contenders[i].name, err)
			}
			rates[i] += rate / turns
		}
		for i, c := range contenders {
			t.add(c.name, convert(rates[i]))
		}
		return nil
	})
}

// alternate times each call, from one goroutine, and records each round's median in microseconds.
func (r run) alternate(contenders ...contender) (*table, error) {
	const streak = 50
	return r.repeat(func(t *table) error {
		delays := make([][]float64, len(contenders))
		for n, end := 0, time.Now().Add(r.spell); n < streak*len(contenders) || time.Now().Before(end); n++ {
			i, began := n/streak%len(contenders), time.Now()
			if err := contenders[i].op(n); err != nil {
				return fmt.Errorf("%s: %w", contenders[i].name, err)
			}
			delays[i] = append(delays[i], micros(time.Since(began)))
		}
		for i, c := range contenders {
			t.add(c.name, quantile(delays[i], 0.5))
		}
		return nil
	})
}

func perSecond(rate float64) float64 { return rate }
func nanosEach(rate float64) float64 { return 1e9 / rate }
