package store

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Every error of this package is one of the first five, or the context's own.
var (
	ErrUnavailable = errors.New("redis unavailable")
	ErrTimeout     = errors.New("redis timed out")
	ErrAuth        = errors.New("redis refused the credentials or the command")
	ErrInvalid     = errors.New("invalid request or data")
	ErrConflict    = errors.New("conflict")

	// ErrFull means that Redis is at maxmemory. It still answers reads.
	ErrFull = fmt.Errorf("%w: out of memory; raise maxmemory, or lower streams.max_len", ErrUnavailable)
	// ErrUnarmed means that a shard may have lost data, and has not been reset yet.
	ErrUnarmed = fmt.Errorf("%w: the shard is recovering from a restart, failover or flush", ErrUnavailable)
	// ErrOutdated means that the caller's shard count or domain definition is not the worker's.
	ErrOutdated = fmt.Errorf("%w: the shard count or a domain's definition has changed", ErrConflict)
	// ErrMoved means that the checkpoint is not where this worker left it.
	ErrMoved = fmt.Errorf("%w: another worker moved the checkpoint, or Redis lost it", ErrConflict)
	// ErrNewer means that a later release wrote the shard.
	ErrNewer = fmt.Errorf("%w: the data in Redis has a newer format than this program knows; upgrade Fencepost", ErrInvalid)
)

// Classify wraps an error of go-redis in the class that tells a caller what to do about it.
func Classify(err error) error {
	if err == nil || errors.Is(err, context.Canceled) {
		return err
	}
	for _, class := range []error{ErrUnavailable, ErrTimeout, ErrAuth, ErrInvalid, ErrConflict} {
		if errors.Is(err, class) {
			return err
		}
	}
	if netErr, ok := errors.AsType[net.Error](err); (ok && netErr.Timeout()) || errors.Is(err, redis.ErrPoolTimeout) {
		return fmt.Errorf("%w: %w", ErrTimeout, err)
	}
	if _, ok := errors.AsType[redis.Error](err); !ok {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	// Errors raised inside a script arrive wrapped in other text, so go-redis's own tests miss them.
	says := func(words ...string) bool {
		for _, word := range words {
			if strings.Contains(err.Error(), word) {
				return true
			}
		}
		return false
	}
	switch {
	case says("NEWERFORMAT"):
		return ErrNewer
	case says("NOREPLID"):
		return fmt.Errorf("%w: it is a replica, or INFO shows no master_replid; point redis.url at a primary", ErrUnavailable)
	case says("OOM "):
		return ErrFull
	case says("NOAUTH", "WRONGPASS", "NOPERM", "ACL failure", "user executing the script", "AUTH <password>"):
		return fmt.Errorf("%w: %w; check the user, password and ACL", ErrAuth, err)
	case says("LOADING", "READONLY", "readonly replica", "CLUSTERDOWN", "TRYAGAIN", "MASTERDOWN", "NOREPLICAS", "BUSY ",
		"MISCONF", "MOVED ", "ASK ", "max number of clients", "non local key", "cluster is down", "UNBLOCKED"):
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	default:
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
}
