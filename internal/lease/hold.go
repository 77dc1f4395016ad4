package lease

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"
)

const firstPause, longestPause = 5 * time.Millisecond, 200 * time.Millisecond

// Hold runs fn under a lock, which it keeps alive and then releases. It tries for up to wait, and
// fails with ErrLocked after that. If the lease cannot be renewed, fn's context is cancelled
// before anyone else can have the lock, and Hold fails with ErrNotHeld.
func (l *Locks) Hold(ctx context.Context, name string, ttl, wait time.Duration, fn func(ctx context.Context, token int64) error) (err error) {
	lock, asked, err := l.await(ctx, name, ttl, wait)
	if err != nil {
		return err
	}
	// Renewal outlives ctx: fn may take a while to wind down, and holds the lock until it has.
	alive, stop := context.WithCancel(context.WithoutCancel(ctx))
	held, cancel := context.WithCancelCause(ctx)
	lost := fmt.Errorf("%w: the lease of %.80q was lost, or could not be renewed in time", ErrNotHeld, name)
	var renewal sync.WaitGroup
	defer func() {
		doubted := errors.Is(context.Cause(held), lost)
		cancel(nil)
		stop()
		renewal.Wait()
		failure := l.Release(context.WithoutCancel(ctx), lock.ID)
		if failure != nil && !errors.Is(failure, ErrNotHeld) {
			l.log.Warn("a lock could not be released, and stays until its lease ends", "lock", name, "error", failure)
		}
		// A loss since the last renewal shows only now.
		if doubted && errors.Is(err, context.Canceled) {
			err = lost
		} else if doubted || errors.Is(failure, ErrNotHeld) {
			err = errors.Join(lost, err)
		}
	}()
	if time.Until(safeUntil(asked, ttl)) <= 0 {
		cancel(lost)
		return held.Err()
	}
	renewal.Go(func() { l.renew(alive, lock.ID, ttl, asked, func() { cancel(lost) }) })
	return fn(held, lock.Token)
}

// await also returns when the granted request was sent: the lease cannot have begun earlier.
func (l *Locks) await(ctx context.Context, name string, ttl, wait time.Duration) (Lock, time.Time, error) {
	deadline := time.Now().Add(wait)
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		asked := time.Now()
		lock, err := l.Acquire(ctx, name, ttl)
		left := time.Until(deadline)
		if !errors.Is(err, ErrLocked) || left <= 0 {
			return lock, asked, err
		}
		select {
		case <-ctx.Done():
			return Lock{}, asked, ctx.Err()
		case <-time.After(min(pause/2+rand.N(pause/2), left)):
		}
	}
}

// safeUntil leaves a tenth of the lease for clocks that run at different rates, and for fn to notice.
func safeUntil(asked time.Time, ttl time.Duration) time.Time { return asked.Add(ttl - ttl/10) }

func (l *Locks) renew(ctx context.Context, id string, ttl time.Duration, asked time.Time, lose func()) {
	// A timer of its own, since Extend may hang past the end of the lease.
	watchdog := time.AfterFunc(time.Until(safeUntil(asked, ttl)), lose)
	defer watchdog.Stop()
	for next := asked.Add(ttl / 3); ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Until(next)):
		}
		asked = time.Now()
		switch _, err := l.Extend(ctx, id, ttl); {
		case err == nil:
			watchdog.Reset(time.Until(safeUntil(asked, ttl)))
			next = asked.Add(ttl / 3)
		case errors.Is(err, ErrNotHeld):
			lose()
			return
		default:
			next = time.Now().Add(ttl / 20)
		}
	}
}
