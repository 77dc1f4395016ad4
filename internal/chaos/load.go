package main

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/sandbox"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

// Half of the work goes to the hot keys, where writers contend. On the others a stale entry would last.
const keyCount, hotKeys = 32, 4

// load drives the clients and the raw writers, and shows the checkers everything that they do.
type load struct {
	world     *world
	tally     *tally
	lastID    atomic.Int64
	registers [keyCount]*register
	counters  *counters
	events    *events
}

func newLoad(w *world, t *tally) *load {
	l := &load{world: w, tally: t, counters: &counters{}, events: newEvents(t)}
	for key := range l.registers {
		l.registers[key] = newRegister(key, t)
	}
	return l
}

// start returns a function that lets each operation finish, and starts no more.
func (l *load) start(ctx context.Context, seed uint64) (stop func()) {
	var running sync.WaitGroup
	going, halt := context.WithCancel(ctx)
	seeds := rand.New(rand.NewPCG(seed, 1))
	// Each loop pauses between operations, so a slow machine does less work and builds no queue.
	every := func(pause time.Duration, operation func(*rand.Rand)) {
		random := rand.New(rand.NewPCG(seed, seeds.Uint64()))
		running.Go(func() {
			for wait.For(going, time.Duration(random.Int64N(int64(2*pause)))) {
				operation(random)
			}
		})
	}
	for _, c := range l.world.clients {
		for range 2 {
			every(80*time.Millisecond, func(r *rand.Rand) { l.writeRegister(ctx, r, c) })
			every(10*time.Millisecond, func(r *rand.Rand) { l.readRegister(ctx, c, pickKey(r)) })
			every(10*time.Millisecond, func(r *rand.Rand) { l.readCounter(ctx, r, c) })
		}
		every(100*time.Millisecond, func(*rand.Rand) { l.barrier(ctx, c) })
	}
	for owner := range hotKeys {
		every(100*time.Millisecond, func(r *rand.Rand) { l.writeCounter(ctx, r, pickKey(r)/hotKeys*hotKeys+owner) })
	}
	return func() {
		halt()
		running.Wait()
	}
}

func pickKey(r *rand.Rand) int { return r.IntN(pick(r, hotKeys, keyCount)) }

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func (l *load) newWrite(r *rand.Rand, domain string, key int, change Change) Write {
	w := Write{ID: l.lastID.Add(1), Domain: domain, Key: key, Change: change, RollBack: r.IntN(8) == 0}
	w.Abandon = w.fenced() && r.IntN(8) == 0
	if r.IntN(5) == 0 {
		w.Linger = 40 * time.Millisecond
	}
	return w
}

func (l *load) writeRegister(ctx context.Context, r *rand.Rand, c *client) {
	w := l.newWrite(r, registerDomain, pickKey(r), pick(r, store, store, store, store, store, remove))
	op := access{write: true, value: w.ID}
	if w.Change == remove {
		op.value = 0
	}
	end := l.registers[w.Key].begin()
	switch l.write(ctx, c, w) {
	case committed:
		end(&op)
	case undone:
		end(nil)
	case unknown:
		return // The run has failed, and this key's history stays open.
	}
	// The likeliest stale read is the very next one.
	if reader := pick(r, l.world.clients...); ctx.Err() == nil {
		l.readRegister(ctx, reader, w.Key)
	}
}

func (l *load) writeCounter(ctx context.Context, r *rand.Rand, key int) {
	w := l.newWrite(r, counterDomain, key, pick(r, store, bump, bump, noBump, noBump, reinsert))
	if l.write(ctx, pick(r, l.world.clients...), w) == committed {
		l.counters.committed(key, w.ID, time.Now())
	}
}

// write returns once the outcome is final. It is unknown only if the run is ending in failure.
func (l *load) write(ctx context.Context, c *client, w Write) Outcome {
	l.events.expect(w.ID, time.Now())
	var told Outcome
	kind := rawWrites
	if w.fenced() {
		told, _ = call[Outcome](ctx, c, "Write", w) // no reply leaves it unknown
		kind = fencedWrites
	} else {
		limited, cancel := context.WithTimeout(ctx, callTimeout)
		told = transact(limited, l.world.Pool, func(tx pgx.Tx) error { return w.apply(limited, tx, 0) })
		cancel()
	}
	outcome := told
	if told != committed {
		outcome = l.settle(ctx, w, told)
	}
	switch l.events.settle(w.ID, outcome); outcome {
	case committed:
		l.tally.add(kind, 1)
	case undone:
		l.tally.add(undoneWrites, 1)
	}
	if w.Abandon {
		l.tally.add(leftWrites, 1)
	}
	return outcome
}

// settle asks PostgreSQL what became of a write that was not reported as committed.
func (l *load) settle(ctx context.Context, w Write, told Outcome) (outcome Outcome) {
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err := sandbox.Await(limited, "a transaction ends", func() (err error) {
		outcome, err = resolve(limited, l.world.Pool, w.ID)
		return err
	})
	switch {
	case err != nil && ctx.Err() == nil:
		l.tally.violate(aliveCheck, "%v", err)
	case told == undone && outcome == committed:
		l.tally.violate(outcomeCheck, "%+v failed with another error than ErrCommitUnknown, yet it committed", w)
	case told == unknown:
		l.tally.add(unknownWrites, 1)
	}
	return outcome
}

func (l *load) read(ctx context.Context, c *client, kind string, r Read) (value int64, ok bool) {
	answer, err := call[Answer](ctx, c, "Read", r)
	if err != nil {
		l.tally.add(failedReads, 1)
		return 0, false
	}
	if l.tally.add(kind, 1); answer.Hit {
		l.tally.add(hitsOf(kind), 1)
	}
	return answer.Value, true
}

func (l *load) readRegister(ctx context.Context, c *client, key int) {
	end := l.registers[key].begin()
	if value, ok := l.read(ctx, c, fencedReads, Read{Domain: registerDomain, Key: key}); ok {
		end(&access{value: value})
	} else {
		end(nil)
	}
}

func (l *load) readCounter(ctx context.Context, r *rand.Rand, c *client) {
	read := Read{Domain: pick(r, counterDomain, versionlessDomain), Key: pickKey(r), Within: r.IntN(2) == 0}
	kind, verify := rawReads, l.counters.beginRead(read, time.Now(), l.tally)
	if read.Within {
		kind = withinReads
	}
	if value, ok := l.read(ctx, c, kind, read); ok {
		verify(c.name, value)
	}
}

func (l *load) barrier(ctx context.Context, c *client) {
	passed := l.counters.beginBarrier()
	if _, err := call[bool](ctx, c, "Barrier", callTimeout); err == nil {
		passed()
		l.tally.add(barriers, 1)
	}
}
