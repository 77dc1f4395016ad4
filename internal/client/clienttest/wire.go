package clienttest

import (
	"context"
	"slices"
	"sync"

	"github.com/redis/go-redis/v9"
)

// Wire is a go-redis hook that records round trips, and can act before each.
type Wire struct {
	mu     sync.Mutex
	trips  [][]redis.Cmder
	before func(cmds []redis.Cmder)
}

// Tap returns a new client of the site's Redis, and its wire.
func (s *Site) Tap() (*redis.Client, *Wire) {
	rdb, w := s.Dial(s.RedisServer.Addr()), &Wire{}
	rdb.AddHook(w)
	return rdb, w
}

// Before has act called before each round trip from now on.
func (w *Wire) Before(act func(cmds []redis.Cmder)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.before = act
}

// Trips returns the number of round trips made while do ran, not counting those that set a connection up.
func (w *Wire) Trips(do func()) int {
	w.mu.Lock()
	w.trips = nil
	w.mu.Unlock()
	do()
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.trips)
}

func (w *Wire) record(cmds ...redis.Cmder) {
	if len(cmds) == 0 || slices.Contains([]string{"hello", "client"}, cmds[0].Name()) {
		return
	}
	w.mu.Lock()
	w.trips = append(w.trips, cmds)
	act := w.before
	w.mu.Unlock()
	if act != nil {
		act(cmds)
	}
}

// DialHook implements redis.Hook.
func (w *Wire) DialHook(next redis.DialHook) redis.DialHook { return next }

// ProcessHook implements redis.Hook.
func (w *Wire) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		w.record(cmd)
		return next(ctx, cmd)
	}
}

// ProcessPipelineHook implements redis.Hook.
func (w *Wire) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		w.record(cmds...)
		return next(ctx, cmds)
	}
}
