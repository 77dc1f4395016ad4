package fence_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestLockerSharesLocksOnlyWithinAPrefix(t *testing.T) {
	rdb, ctx := testenv.RedisClient(t, testenv.Redis(t)), t.Context()
	locker := fence.NewLocker(rdb, fence.LockerOptions{})
	lock, err := locker.Acquire(ctx, "invoices", time.Minute)
	if err != nil {
		t.Fatal(err)
	}
	nothing := func(context.Context, int64) error { return nil }
	if err := fence.NewLocker(rdb, fence.LockerOptions{Prefix: "fencepost"}).Hold(ctx, "invoices", time.Minute, 0, nothing); !errors.Is(err, fence.ErrLocked) {
		t.Errorf("under the same prefix: %v", err)
	}
	if err := fence.NewLocker(rdb, fence.LockerOptions{Prefix: "other"}).Hold(ctx, "invoices", time.Minute, 0, nothing); err != nil {
		t.Errorf("under another prefix: %v", err)
	}
	if found, held, err := locker.Lookup(ctx, "invoices"); !held || err != nil || found.ID != "" || found.Token != lock.Token {
		t.Errorf("Lookup = %+v, %v, %v", found, held, err)
	}
	if err := locker.Release(ctx, lock.ID); err != nil {
		t.Fatal(err)
	}
	if locked, err := locker.IsLocked(ctx, "invoices"); locked || err != nil {
		t.Errorf("IsLocked after Release = %v, %v", locked, err)
	}
	if _, err := locker.Extend(ctx, lock.ID, time.Minute); !errors.Is(err, fence.ErrLockNotHeld) {
		t.Errorf("Extend after Release: %v", err)
	}
}
