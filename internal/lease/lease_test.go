package lease

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func start(t *testing.T) (*Locks, *redis.Client) {
	rdb := testenv.RedisClient(t, testenv.Redis(t))
	return New(rdb, "p", nil), rdb
}

func acquire(t *testing.T, l *Locks, name string, ttl time.Duration) Lock {
	t.Helper()
	lock, err := l.Acquire(t.Context(), name, ttl)
	if err != nil {
		t.Fatal(err)
	}
	return lock
}

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestOnlyTheOwnerExtendsAndReleases(t *testing.T) {
	l, _ := start(t)
	ctx := t.Context()
	expired := acquire(t, l, "a:{b}", time.Millisecond)
	testenv.Eventually(t, "the lease ends", func() bool {
		_, held, err := l.LookupID(ctx, expired.ID)
		return err == nil && !held
	})
	lock := acquire(t, l, "a:{b}", time.Hour)
	_, err := l.Acquire(ctx, "a:{b}", time.Hour)
	wantError(t, "a second holder", err, ErrLocked)
	_, err = l.Extend(ctx, expired.ID, time.Hour)
	wantError(t, "extending an expired lease", err, ErrNotHeld)
	wantError(t, "releasing an expired lease", l.Release(ctx, expired.ID), ErrNotHeld)

	public := lock
	public.ID = ""
	if got, held, err := l.Lookup(ctx, "a:{b}"); got != public || !held || err != nil {
		t.Errorf("Lookup = %+v, %v, %v; want %+v", got, held, err, public)
	}
	if got, held, err := l.LookupID(ctx, lock.ID); got != public || !held || err != nil {
		t.Errorf("LookupID = %+v, %v, %v; want %+v", got, held, err, public)
	}
	longer, err := l.Extend(ctx, lock.ID, 2*time.Hour)
	if err != nil || longer.Token != lock.Token || longer.ExpiresAt.Sub(lock.ExpiresAt) < time.Hour {
		t.Errorf("Extend = %+v, %v after %+v", longer, err, lock)
	}
	wantError(t, "release", l.Release(ctx, lock.ID), nil)
	if _, held, err := l.Lookup(ctx, "a:{b}"); held || err != nil {
		t.Errorf("after release: held %v, %v", held, err)
	}
}

// twice sends every command a second time, as go-redis does when a reply is lost.
type twice struct{}

func (twice) DialHook(next redis.DialHook) redis.DialHook { return next }
func (twice) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}
func (twice) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		_ = next(ctx, cmd)
		return next(ctx, cmd)
	}
}

func TestResentCallsGetTheSameAnswer(t *testing.T) {
	l, rdb := start(t)
	rdb.AddHook(twice{})
	lock := acquire(t, l, "a", time.Hour)
	if counter, _ := rdb.Get(t.Context(), "p:{locks}:counter").Int64(); counter != lock.Token {
		t.Errorf("counter %d, token %d", counter, lock.Token)
	}
	wantError(t, "release", l.Release(t.Context(), lock.ID), nil)
}

func TestTokensRiseAcrossAWipeUntilTheyRunOut(t *testing.T) {
	l, rdb := start(t)
	ctx := t.Context()
	var log bytes.Buffer
	l.log = slog.New(slog.NewTextHandler(&log, nil))
	first := acquire(t, l, "a", time.Hour)
	if first.Token < 1e14 || first.Token >= 1e15 || rdb.TTL(ctx, "p:{locks}:counter").Val() != -1 {
		t.Fatalf("token %d must have 15 digits, and its counter no TTL", first.Token)
	}
	testenv.Eventually(t, "the clock moves", func() bool { return rdb.Time(ctx).Val().UnixMilli() > first.AcquiredAt.UnixMilli() })
	rdb.FlushAll(ctx)
	if second := acquire(t, l, "a", time.Hour); second.Token <= first.Token || log.Len() > 0 {
		t.Errorf("token %d after %d; log %q", second.Token, first.Token, &log)
	}
	rdb.Set(ctx, "p:{locks}:counter", "999999999999998", 0)
	if last := acquire(t, l, "b", time.Hour); last.Token != 999999999999999 || !strings.Contains(log.String(), "15-digit") {
		t.Errorf("token %d; log %q", last.Token, &log)
	}
	_, err := l.Acquire(ctx, "c", time.Hour)
	wantError(t, "overflow", err, store.ErrInvalid)
}

func TestBadArgumentsAreRefused(t *testing.T) {
	l, _ := start(t)
	for name, ttl := range map[string]time.Duration{"": time.Second, strings.Repeat("x", 513): time.Second, "a": time.Microsecond} {
		_, err := l.Acquire(t.Context(), name, ttl)
		wantError(t, "acquire", err, store.ErrInvalid)
	}
	acquire(t, l, "a", time.Hour)
	for _, id := range []string{"", "a", ":a"} {
		_, _, err := l.LookupID(t.Context(), id)
		wantError(t, "id "+id, err, store.ErrInvalid)
	}
}

func TestHoldersTakeTurnsOnACluster(t *testing.T) {
	options, err := redis.ParseClusterURL(testenv.Cluster(t, 3, 0).URL())
	if err != nil {
		t.Fatal(err)
	}
	rdb := redis.NewClusterClient(options)
	defer rdb.Close()
	l := New(rdb, "p", nil)
	var inside, newest atomic.Int64
	var holders sync.WaitGroup
	for range 20 {
		holders.Go(func() {
			wantError(t, "hold", l.Hold(t.Context(), "{a}", time.Minute, time.Minute, func(_ context.Context, token int64) error {
				if inside.Add(1) != 1 || newest.Swap(token) >= token {
					t.Errorf("token %d: not alone, or not the highest", token)
				}
				time.Sleep(time.Millisecond)
				inside.Add(-1)
				return nil
			}), nil)
		})
	}
	holders.Wait()
}

func TestHoldRenewsAndReleasesOnEveryExit(t *testing.T) {
	l, _ := start(t)
	failure := errors.New("failure")
	wantError(t, "hold", l.Hold(t.Context(), "a", 3*time.Second, 0, func(ctx context.Context, _ int64) error {
		first, _, _ := l.Lookup(ctx, "a")
		wantError(t, "nested", l.Hold(ctx, "a", time.Second, 20*time.Millisecond, nil), ErrLocked)
		testenv.Eventually(t, "a renewal", func() bool {
			now, _, _ := l.Lookup(ctx, "a")
			return now.ExpiresAt.After(first.ExpiresAt)
		})
		return failure
	}), failure)
	func() {
		defer func() { _ = recover() }()
		wantError(t, "hold", l.Hold(t.Context(), "a", time.Hour, 0, func(context.Context, int64) error { panic("boom") }), nil)
	}()
	acquire(t, l, "a", time.Hour)
}

func TestHoldCancelsWhenTheLeaseIsInDoubt(t *testing.T) {
	for _, fault := range []string{"wipe", "silence"} {
		t.Run(fault, func(t *testing.T) {
			l, rdb := start(t)
			wantError(t, "hold", l.Hold(t.Context(), "a", 2*time.Second, 0, func(ctx context.Context, _ int64) error {
				if fault == "wipe" {
					rdb.FlushAll(ctx)
				} else {
					rdb.Do(ctx, "client", "pause", 60_000, "write")
					defer rdb.Do(t.Context(), "client", "unpause")
				}
				<-ctx.Done()
				return ctx.Err()
			}), ErrNotHeld)
		})
	}
}

func TestHoldReportsALossThatNoRenewalSaw(t *testing.T) {
	l, rdb := start(t)
	err := l.Hold(t.Context(), "a", time.Hour, 0, func(ctx context.Context, _ int64) error { return rdb.FlushAll(ctx).Err() })
	if wantError(t, "hold", err, ErrNotHeld); errors.Is(err, store.ErrConflict) {
		t.Error("the loss passes for a conflict, after which nothing would have been written")
	}
}
