// Package lease implements locks that expire by Redis's clock and carry rising fencing tokens.
package lease

import (
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

const (
	maxName     = 512
	callTimeout = 3 * time.Second
	// warnAt leaves a tenth of the 15-digit range.
	warnAt = 900_000_000_000_000
)

// Neither is a store.ErrConflict, which invites a retry: work done under a lost lock may have committed.
var (
	// ErrLocked means that someone else holds the lock.
	ErrLocked = errors.New("the lock is held by someone else")
	// ErrNotHeld means that a lease has run out, or was released.
	ErrNotHeld = errors.New("the lock is no longer held")
)

var (
	//go:embed lua/acquire.lua
	acquireLua string
	//go:embed lua/extend.lua
	extendLua string
	//go:embed lua/release.lua
	releaseLua string
	//go:embed lua/lookup.lua
	lookupLua string

	// A holder can keep and free its lock while Redis is at maxmemory.
	acquireScript = redis.NewScript("#!lua\n" + acquireLua)
	extendScript  = redis.NewScript("#!lua flags=allow-oom\n" + extendLua)
	releaseScript = redis.NewScript("#!lua flags=allow-oom\n" + releaseLua)
	lookupScript  = redis.NewScript("#!lua flags=no-writes\n" + lookupLua)
)

// Lock describes a held lock. Its times are by Redis's clock.
type Lock struct {
	Name string
	// ID proves ownership. Only Acquire and Extend set it.
	ID                    string
	Token                 int64
	AcquiredAt, ExpiresAt time.Time
}

// Locks is the locks under one prefix. They share a hash tag, so that one counter serves them all.
type Locks struct {
	rdb     redis.UniversalClient
	tag     string
	counter string
	log     *slog.Logger
	warned  sync.Once
}

// New returns the locks under prefix. A nil log is slog's default.
func New(rdb redis.UniversalClient, prefix string, log *slog.Logger) *Locks {
	if log == nil {
		log = slog.Default()
	}
	return &Locks{rdb: rdb, tag: keys.Locks(prefix), counter: keys.TokenCounter(prefix), log: log}
}

// Acquire takes a lock for ttl, or fails with ErrLocked.
func (l *Locks) Acquire(ctx context.Context, name string, ttl time.Duration) (Lock, error) {
	if err := errors.Join(checkName(name), checkTTL(ttl)); err != nil {
		return Lock{}, err
	}
	secret := rand.Text()
	reply, err := l.run(ctx, acquireScript, name, secret, ttl)
	switch {
	case errors.Is(err, store.ErrTimeout) || (err != nil && ctx.Err() != nil):
		// The lock may have been granted, and nobody would know its id.
		go func() { _, _ = l.run(context.WithoutCancel(ctx), releaseScript, name, secret, callTimeout) }()
		return Lock{}, err
	case err != nil:
		return Lock{}, err
	case len(reply) == 0:
		return Lock{}, fmt.Errorf("%w: %.80q", ErrLocked, name)
	case reply[0] < 0:
		return Lock{}, fmt.Errorf("%w: the fencing tokens in %s are used up; move the locks to another prefix, and reset what checks their tokens", store.ErrInvalid, l.counter)
	case reply[0] >= warnAt:
		l.warned.Do(func() {
			l.log.Warn("fencing tokens are close to their 15-digit limit; check Redis's clock", "token", reply[0], "counter", l.counter)
		})
	}
	return describe(name, secret+":"+name, reply), nil
}

// Extend makes a lease end ttl from now, or fails with ErrNotHeld.
func (l *Locks) Extend(ctx context.Context, id string, ttl time.Duration) (Lock, error) {
	if err := checkTTL(ttl); err != nil {
		return Lock{}, err
	}
	name, reply, err := l.asOwner(ctx, extendScript, id, ttl)
	if err != nil {
		return Lock{}, err
	}
	return describe(name, id, reply), nil
}

// Release frees a lock. It fails with ErrNotHeld if the lease had run out.
func (l *Locks) Release(ctx context.Context, id string) error {
	// The receipt must outlast go-redis's retries, which end with the call.
	_, _, err := l.asOwner(ctx, releaseScript, id, callTimeout)
	return err
}

// Lookup describes the lock called name, if it is held.
func (l *Locks) Lookup(ctx context.Context, name string) (Lock, bool, error) {
	if err := checkName(name); err != nil {
		return Lock{}, false, err
	}
	reply, err := l.run(ctx, lookupScript, name, "", 0)
	if err != nil || len(reply) == 0 {
		return Lock{}, false, err
	}
	return describe(name, "", reply), true, nil
}

// LookupID describes the lock that id was granted, if id still holds it.
func (l *Locks) LookupID(ctx context.Context, id string) (Lock, bool, error) {
	name, reply, err := l.asOwner(ctx, lookupScript, id, 0)
	if errors.Is(err, ErrNotHeld) {
		return Lock{}, false, nil
	}
	if err != nil {
		return Lock{}, false, err
	}
	return describe(name, "", reply), true, nil
}

// asOwner runs a script that answers only to the lock's owner. An id carries its lock's
// name, so there is no second index to keep in step.
func (l *Locks) asOwner(ctx context.Context, script *redis.Script, id string, ttl time.Duration) (string, []int64, error) {
	secret, name, _ := strings.Cut(id, ":")
	if secret == "" || len(secret) > maxName || checkName(name) != nil {
		return "", nil, fmt.Errorf("%w: not a lock id; pass the ID that Acquire returned", store.ErrInvalid)
	}
	reply, err := l.run(ctx, script, name, secret, ttl)
	if err == nil && len(reply) == 0 {
		err = fmt.Errorf("%w: %.80q", ErrNotHeld, name)
	}
	return name, reply, err
}

func (l *Locks) run(ctx context.Context, script *redis.Script, name, secret string, ttl time.Duration) ([]int64, error) {
	declared := []string{l.tag + "held:" + name, l.tag + "released:" + secret, l.counter}
	return store.Bounded(ctx, callTimeout, func(ctx context.Context) ([]int64, error) {
		return script.Run(ctx, l.rdb, declared, secret, ttl.Milliseconds()).Int64Slice()
	})
}

func describe(name, id string, reply []int64) Lock {
	return Lock{Name: name, ID: id, Token: reply[0], AcquiredAt: time.UnixMilli(reply[1]), ExpiresAt: time.UnixMilli(reply[2])}
}

func checkName(name string) error {
	if name == "" || len(name) > maxName {
		return fmt.Errorf("%w: a lock's name has %d bytes; use 1 to %d", store.ErrInvalid, len(name), maxName)
	}
	return nil
}

func checkTTL(ttl time.Duration) error {
	if ttl < time.Millisecond {
		return fmt.Errorf("%w: a lease of %s is too short; use 1ms or more", store.ErrInvalid, ttl)
	}
	return nil
}
