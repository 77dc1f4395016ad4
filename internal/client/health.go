package client

import (
	"context"
	"errors"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/recovery"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

const (
	reloadInterval = 5 * time.Second
	retryInterval  = 100 * time.Millisecond
	// maintainTimeout bounds one round of background work.
	maintainTimeout = 30 * time.Second
)

// Distrust returns why reads must bypass Redis, or nil.
func (c *Core) Distrust() error {
	if err := c.distrust.Load(); err != nil {
		return *err
	}
	return nil
}

// Failed is told of each error from Redis. After one that will recur, reads bypass Redis, at no
// cost in timeouts, until the background has found it sound again.
func (c *Core) Failed(err error) {
	switch {
	case err == nil, errors.Is(err, store.ErrFull): // a full Redis still serves hits
	case errors.Is(err, store.ErrUnavailable), errors.Is(err, store.ErrTimeout), errors.Is(err, store.ErrAuth),
		errors.Is(err, store.ErrOutdated), errors.Is(err, store.ErrNewer):
		c.bypass(err)
		c.Refresh()
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, context.Canceled):
		// That proves nothing of Redis. But if every caller gives up before the timeout, nothing else will.
		signal(c.doubt)
	}
}

func (c *Core) bypass(err error) {
	if c.distrust.CompareAndSwap(nil, &err) {
		c.settings.Log.Warn("fencepost: reading from PostgreSQL until Redis can be trusted", "error", err)
	}
}

// Refresh has the definitions read again soon.
func (c *Core) Refresh() { signal(c.wake) }

func signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

func (c *Core) maintain() {
	for {
		c.idle()
		ctx, cancel := context.WithTimeout(c.life, maintainTimeout)
		c.mend(ctx)
		cancel()
		if !wait.For(c.life, retryInterval) {
			return
		}
	}
}

// idle returns when there is something to mend, or the definitions are due to be read.
func (c *Core) idle() {
	for due := time.After(reloadInterval); c.Distrust() == nil; {
		select {
		case <-c.life.Done():
			return
		case <-c.wake:
			return
		case <-due:
			return
		case <-c.doubt:
			_, err := c.View().Store.Progress(c.life)
			if c.Failed(err); err == nil {
				wait.For(c.life, retryInterval)
			}
		}
	}
}

func (c *Core) mend(ctx context.Context) {
	was := c.distrust.Load()
	if was != nil && (errors.Is(*was, store.ErrUnavailable) || errors.Is(*was, store.ErrTimeout)) {
		// PostgreSQL is carrying every read now: do not ask it anything until Redis answers.
		if _, err := c.View().Store.Progress(ctx); err != nil {
			return
		}
	}
	if err := c.Reload(ctx); errors.Is(err, registry.ErrNotSetUp) || errors.Is(err, registry.ErrNewer) {
		// Torn down or upgraded: nothing keeps the fences true for us any more.
		c.distrust.Store(&err)
		c.local.dropAll()
		wait.For(ctx, time.Second)
		return
	} else if err != nil && was != nil && (errors.Is(*was, registry.ErrNotSetUp) || errors.Is(*was, registry.ErrNewer)) {
		return
	}
	if was != nil && c.sound(ctx) && c.distrust.CompareAndSwap(was, nil) {
		c.settings.Log.Info("fencepost: reading through Redis again")
	}
}

// sound reports whether every shard is armed, arming those that are not.
func (c *Core) sound(ctx context.Context) bool {
	s := c.View().Store
	shards, err := s.Progress(ctx)
	for _, p := range shards {
		if p.Distrust != nil {
			armed, err := recovery.Rearm(ctx, c.pool, s)
			return err == nil && armed > 0
		}
	}
	return err == nil
}
