package cache

import (
	"context"
	"fmt"
	"runtime/debug"

	"github.com/fencepost-cdc/fencepost/internal/client"
)

// flight is one call of the loader, which callers who want the same keys wait for together.
type flight[V any] struct {
	began  client.Instant
	names  []string
	cancel context.CancelFunc
	// waiters is guarded by the cache's mutex.
	waiters int

	done chan struct{}
	// found has the keys that exist, by entry name.
	found    map[string]*entry[V]
	err      error
	panicked error
}

// load settles lookups from the loader. A flight that began before the caller did may hold a value
// that was replaced before the caller began, so its result counts only if the caller's own fences
// admit it. Otherwise the caller takes the next flight, which cannot have begun too early.
func (s *shared[K, V]) load(ctx context.Context, p policy, lookups []*lookup[K, V], began client.Instant) error {
	for len(lookups) > 0 {
		flights, boarded := s.board(ctx, lookups, began)
		err := await(ctx, boarded)
		s.leave(boarded)
		if err != nil {
			return err
		}
		var again []*lookup[K, V]
		for i, l := range lookups {
			f := flights[i]
			if f.panicked != nil {
				panic(f.panicked)
			}
			e := f.found[l.origin.name]
			switch {
			case f.began > began && f.err != nil:
				return f.err
			case f.began > began:
				l.found, l.direct = e, true
			case e != nil && p.reload == "" && e.origin.id == l.origin.id && l.origin.admits(l.fences, e.stamps):
				l.found = e
			default:
				again = append(again, l)
			}
		}
		lookups = again
	}
	return nil
}

func await[V any](ctx context.Context, flights map[*flight[V]]bool) error {
	for f := range flights {
		select {
		case <-f.done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// board returns each lookup's flight, starting one for those that have none, and the set of them.
func (s *shared[K, V]) board(ctx context.Context, lookups []*lookup[K, V], began client.Instant) ([]*flight[V], map[*flight[V]]bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	flights, boarded := make([]*flight[V], len(lookups)), map[*flight[V]]bool{}
	var own *flight[V]
	// The flight may outlive this caller, so it gets copies.
	var cargo []lookup[K, V]
	for i, l := range lookups {
		f := s.flights[l.origin.name]
		if f == nil {
			if own == nil {
				own = &flight[V]{began: client.After(began), done: make(chan struct{})}
			}
			f, own.names, cargo = own, append(own.names, l.origin.name), append(cargo, *l)
			s.flights[l.origin.name] = f
		}
		if flights[i] = f; !boarded[f] {
			boarded[f] = true
			f.waiters++
		}
	}
	if own != nil {
		var flying context.Context
		flying, own.cancel = context.WithTimeout(context.WithoutCancel(ctx), s.options.LoadTimeout)
		go s.fly(flying, own, cargo, began)
	}
	return flights, boarded
}

// leave cancels the flights that nobody waits for any more.
func (s *shared[K, V]) leave(boarded map[*flight[V]]bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for f := range boarded {
		if f.waiters--; f.waiters == 0 {
			s.unlist(f)
			f.cancel()
		}
	}
}

func (s *shared[K, V]) unlist(f *flight[V]) {
	for _, name := range f.names {
		if s.flights[name] == f {
			delete(s.flights, name)
		}
	}
	f.names = nil
}

func (s *shared[K, V]) fly(ctx context.Context, f *flight[V], cargo []lookup[K, V], checked client.Instant) {
	// This stands if the loader ends its goroutine, as t.Fatal does.
	f.err = fmt.Errorf("cache %s: the loader did not return", s.options.Name)
	defer func() {
		// A panic belongs to the callers, who may recover from it. Here it would end the process.
		if cause := recover(); cause != nil {
			f.panicked = fmt.Errorf("cache %s: the loader panicked: %v\n\n%s", s.options.Name, cause, debug.Stack())
		}
		s.mu.Lock()
		s.unlist(f)
		s.mu.Unlock()
		close(f.done)
	}()
	f.found, f.err = s.loadAndFill(ctx, cargo, f.began, checked)
}
