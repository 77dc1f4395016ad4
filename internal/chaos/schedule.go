package main

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/wait"
)

// schedule deals faults from a shuffled deck, so that every kind has its turn before any has a second.
// The seed fixes the schedule; it cannot fix how the processes interleave.
type schedule struct {
	random *rand.Rand
	deck   []fault
}

// round is a calm, then up to three faults that overlap.
type round struct {
	calm  time.Duration
	blows []blow
}

type blow struct {
	fault
	client int
	// hold passes before the next fault strikes, or the mending begins.
	hold time.Duration
}

func newSchedule(seed uint64) *schedule { return &schedule{random: rand.New(rand.NewPCG(seed, 0))} }

func (s *schedule) between(least, most int) time.Duration {
	return time.Duration(least+s.random.IntN(most-least)) * time.Millisecond
}

func (s *schedule) next() round {
	if len(s.deck) == 0 {
		s.deck = faults()
		s.random.Shuffle(len(s.deck), func(i, j int) { s.deck[i], s.deck[j] = s.deck[j], s.deck[i] })
	}
	r := round{calm: s.between(700, 1500)}
	for range pick(s.random, 1, 2, 2, 3) {
		i := slices.IndexFunc(s.deck, func(f fault) bool {
			return !slices.ContainsFunc(r.blows, func(b blow) bool { return b.part == f.part })
		})
		if i < 0 {
			break
		}
		// The long holds outlast the leader's timeout, the lease and a client's call.
		hold := pick(s.random, s.between(100, 600), s.between(600, 1500), s.between(2500, 3500))
		r.blows = append(r.blows, blow{fault: s.deck[i], client: s.random.IntN(clientCount), hold: hold})
		s.deck = slices.Delete(s.deck, i, i+1)
	}
	slices.SortFunc(r.blows, func(a, b blow) int { return cmp.Compare(a.part, b.part) })
	return r
}

func (r round) play(ctx context.Context, w *world, t *tally) error {
	ctx, cancel := context.WithTimeout(ctx, 2*patience)
	defer cancel()
	mends := make([]mend, len(r.blows))
	for i, b := range r.blows {
		var err error
		target := &w.clients[b.client].host
		if b.part == workerPart {
			if target, err = w.leader(ctx); err != nil {
				return err
			}
		}
		t.fault(b.name, b.hold)
		if mends[i], err = b.strike(ctx, w, target); err != nil {
			return fmt.Errorf("%s: %w", b.name, err)
		}
		if !wait.For(ctx, b.hold) {
			return ctx.Err()
		}
	}
	for i, mend := range slices.Backward(mends) {
		if err := mend(ctx); err != nil {
			return fmt.Errorf("after %q: %w", r.blows[i].name, err)
		}
		// A server that is back must be safe to use while a worker or a client is still away.
		if i > 0 && !wait.For(ctx, 500*time.Millisecond) {
			return ctx.Err()
		}
	}
	return nil
}
