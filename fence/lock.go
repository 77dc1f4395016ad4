package fence

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/lease"
)

// Neither matches ErrConflict, which promises that nothing was written.
var (
	// ErrLocked means that someone else holds the lock.
	ErrLocked = lease.ErrLocked
	// ErrLockNotHeld means that a lease has run out, or was released.
	ErrLockNotHeld = lease.ErrNotHeld
)

// Lock describes a held lock.
type Lock struct {
	Name string
	// ID proves ownership: whoever has it can extend and release the lock. Lookups leave it empty.
	ID string
	// Token has 15 digits and rises with every acquisition. Pass it along with each write, and have
	// the receiver refuse one lower than it has seen: a paused holder can outlive its lease.
	Token int64
	// AcquiredAt and ExpiresAt are by Redis's clock.
	AcquiredAt, ExpiresAt time.Time
}

// LockerOptions configures a Locker. The zero value works.
type LockerOptions struct {
	// Prefix begins the name of each Redis key. The default is "fencepost".
	Prefix string
	// Logger gets warnings. The default is slog.Default().
	Logger *slog.Logger
}

// Locker grants lease locks. It needs only Redis, and is safe for concurrent use.
type Locker struct{ locks *lease.Locks }

// NewLocker returns a Locker on a single Redis, a Cluster or a Sentinel group.
func NewLocker(rdb redis.UniversalClient, options LockerOptions) *Locker {
	return &Locker{lease.New(rdb, cmp.Or(options.Prefix, "fencepost"), options.Logger)}
}

// Hold runs fn under a lock, renews the lease while it runs, and releases it on every exit.
// It tries for up to wait, then fails with ErrLocked. If a renewal does not succeed in time,
// fn's context is cancelled before the lease can have run out, and Hold fails with ErrLockNotHeld.
// It also does if the lock turns out to be gone at the release.
func (l *Locker) Hold(ctx context.Context, name string, ttl, wait time.Duration, fn func(ctx context.Context, token int64) error) error {
	return l.locks.Hold(ctx, name, ttl, wait, fn)
}

// Acquire takes a lock for ttl, or fails at once with ErrLocked. A name has 1 to 512 bytes.
func (l *Locker) Acquire(ctx context.Context, name string, ttl time.Duration) (Lock, error) {
	lock, err := l.locks.Acquire(ctx, name, ttl)
	return Lock(lock), err
}

// Extend makes a lease end ttl from now, or fails with ErrLockNotHeld. The token stays.
func (l *Locker) Extend(ctx context.Context, id string, ttl time.Duration) (Lock, error) {
	lock, err := l.locks.Extend(ctx, id, ttl)
	return Lock(lock), err
}

// Release frees a lock. It fails with ErrLockNotHeld if the lease had run out.
func (l *Locker) Release(ctx context.Context, id string) error { return l.locks.Release(ctx, id) }

// IsLocked reports whether anyone holds the lock called name.
func (l *Locker) IsLocked(ctx context.Context, name string) (bool, error) {
	_, held, err := l.locks.Lookup(ctx, name)
	return held, err
}

// Lookup describes the lock called name, if anyone holds it.
func (l *Locker) Lookup(ctx context.Context, name string) (lock Lock, held bool, err error) {
	found, held, err := l.locks.Lookup(ctx, name)
	return Lock(found), held, err
}

// LookupID describes the lock that id was granted, if id still holds it.
func (l *Locker) LookupID(ctx context.Context, id string) (lock Lock, held bool, err error) {
	found, held, err := l.locks.LookupID(ctx, id)
	return Lock(found), held, err
}
