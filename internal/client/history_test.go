package client_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/internal/client"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
)

// Rooms from firstRoom on start out missing, which reads as the empty name.
const firstRoom, roomCount = 101, 3

// step is a read or a write of one room. A write of the empty name deletes it.
type step struct {
	room  int64
	write bool
	name  string
}

// registers is the model: each room is a register.
var registers = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		parts := make([][]porcupine.Operation, roomCount)
		for _, op := range history {
			i := op.Input.(step).room - firstRoom
			parts[i] = append(parts[i], op)
		}
		return parts
	},
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		s := input.(step)
		return s.write || s.name == state, s.name
	},
}

// death is the point at which a writer stops, never to touch Redis again.
type death int

const (
	survives death = iota
	afterReserve
	afterStatement
	afterCommit
	// aborts is no death, but a rollback in good order.
	aborts
)

func (d death) commits() bool { return d == survives || d == afterCommit }

// subject is one node's way of caching rooms.
type subject struct {
	read  func(ctx context.Context, room int64) (string, error)
	write func(ctx context.Context, room int64, name string, d death) error
	hits  func() int
}

// recorder collects a history.
type recorder struct {
	mu      sync.Mutex
	history []porcupine.Operation
	reads   int
	writes  map[death]int
}

// run has two clients per subject take so many steps each. The seed fixes their steps, though not how they interleave.
func (r *recorder) run(ctx context.Context, subjects []subject, seed uint64, steps int) error {
	group, ctx := errgroup.WithContext(ctx)
	for id := range 2 * len(subjects) {
		random := rand.New(rand.NewPCG(seed, uint64(id)))
		group.Go(func() error {
			for i := range steps {
				s := step{room: firstRoom + random.Int64N(roomCount), write: random.IntN(10) == 0}
				if s.write && random.IntN(5) > 0 {
					s.name = fmt.Sprint(seed, "/", id, "/", i)
				}
				// Half of the writers survive.
				if err := r.take(ctx, subjects[id/2], id, s, death(max(random.IntN(8)-3, 0))); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

func (r *recorder) take(ctx context.Context, subject subject, id int, s step, d death) (err error) {
	called := client.Now()
	if s.write {
		err = subject.write(ctx, s.room, s.name, d)
	} else if s.name, err = subject.read(ctx, s.room); errors.Is(err, cache.ErrNotFound) {
		err = nil
	}
	returned := client.Now()
	r.mu.Lock()
	defer r.mu.Unlock()
	if s.write {
		r.writes[d]++
	} else {
		r.reads++
	}
	// A write that was rolled back is left out, so that a read of its name is a violation.
	if !s.write || d.commits() {
		r.history = append(r.history, porcupine.Operation{ClientId: id, Input: s, Call: int64(called), Return: int64(returned)})
	}
	return err
}

func (r *recorder) verdict() porcupine.CheckResult {
	return porcupine.CheckOperationsTimeout(registers, r.history, 2*time.Minute)
}

func change(ctx context.Context, tx pgx.Tx, room int64, name string, version int64) error {
	if name != "" {
		return ct.Upsert(ctx, tx, room, name, version)
	}
	_, err := tx.Exec(ctx, `DELETE FROM rooms WHERE id = $1`, room)
	return err
}
