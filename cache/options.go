package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"time"

	"github.com/fencepost-cdc/fencepost/fence"
)

// Options declares a cache of V by K. It needs Domain or Sources, and a loader.
//
// K is the key's one value, or a struct with an exported field per key column, in order.
type Options[K comparable, V any] struct {
	// Domain is the domain, in the worker's config, whose keys these are.
	Domain string
	// Sources, in place of Domain, lists everything that a derived value is computed from. It is
	// valid only while all of them are unchanged. A source need not exist as a row, and a domain with
	// no version column serves as a tag. The loader returns the version of the first, or zero
	// if it has none to give. The same key must always have the same sources.
	Sources func(key K) []fence.Key
	// Name labels metrics and entries in Redis. The default is Domain. No two caches may share one.
	Name string

	// Load reads one value and its row's version, in one statement, from the primary, outside any
	// transaction. If the domain has no version column, the version is ignored. For a missing row it
	// returns ErrNotFound, pgx.ErrNoRows or sql.ErrNoRows.
	// A domain with no table needs no loader if its values come from Set.
	Load func(ctx context.Context, key K) (value V, version int64, err error)
	// LoadMany is Load for several keys, leaving out the missing ones. Either stands in for the other.
	LoadMany func(ctx context.Context, keys []K) (map[K]Row[V], error)
	// LoadTimeout bounds a load, which callers share and no single one can cancel. The default is 30 seconds.
	LoadTimeout time.Duration

	// Mode says how fresh reads must be. The default is Strong.
	Mode Mode
	L1   L1
	L2   L2
	// Codec encodes values for L2. The default is JSON.
	Codec Codec[V]
}

// Row is a loaded value and its row's version.
type Row[V any] struct {
	Value   V
	Version int64
}

// L1 bounds the level in this process. Its values are shared between callers, who must not change them.
type L1 struct {
	// Size is the most entries kept. The default is 10,000.
	Size int
	// TTL counts from when an entry was stored, or from its last read if Sliding. The default is five minutes.
	TTL     time.Duration
	Sliding bool
}

// L2 tunes the level in Redis.
type L2 struct {
	// TTL is how long an entry is kept. The default is 15 minutes.
	TTL time.Duration
	// Jitter is the most that is added to each TTL at random. The default is a tenth of it.
	Jitter time.Duration
	// RefreshOnRead starts the TTL again whenever an entry is fetched from Redis.
	RefreshOnRead bool
	// Disabled keeps values out of Redis. Fences are still checked there.
	Disabled bool
}

// Mode says how fresh a read must be. The zero Mode is Strong.
type Mode struct {
	kind  modeKind
	bound time.Duration
}

type modeKind uint8

const (
	strong modeKind = iota
	within
	eventual
)

// Strong reads see every fenced write that has committed, and every other write that the worker has
// applied. An L1 hit costs one round trip to Redis. Without Redis they go to PostgreSQL.
func Strong() Mode { return Mode{} }

// Within reads never return a value that any writer replaced more than d ago. An L1 hit uses no
// network. When the worker, Redis or the subscriber cannot vouch for that, they go to PostgreSQL,
// as they always do if d is not above zero.
func Within(d time.Duration) Mode { return Mode{kind: within, bound: min(d, 100*365*24*time.Hour)} }

// Eventual reads use L1 until an invalidation arrives or the entry expires, also while Redis is down.
func Eventual() Mode { return Mode{kind: eventual} }

var validName = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,63}$`)

// complete fills in the defaults, and reports everything that is wrong.
func (o *Options[K, V]) complete() error {
	o.Name = cmp.Or(o.Name, o.Domain)
	o.LoadTimeout = cmp.Or(o.LoadTimeout, 30*time.Second)
	o.L1.Size, o.L1.TTL = cmp.Or(o.L1.Size, 10_000), cmp.Or(o.L1.TTL, 5*time.Minute)
	o.L2.TTL = cmp.Or(o.L2.TTL, 15*time.Minute)
	o.L2.Jitter = cmp.Or(o.L2.Jitter, o.L2.TTL/10)
	if o.Codec == nil {
		o.Codec = JSON[V]()
	}

	var problems []error
	require := func(ok bool, problem string, args ...any) {
		if !ok {
			problems = append(problems, fmt.Errorf(problem, args...))
		}
	}
	require((o.Domain == "") != (o.Sources == nil), "set Domain or Sources, and not both")
	require(validName.MatchString(o.Name), "Name is %q; give 1 to 63 letters, digits, '_', '.' or '-'", o.Name)
	require(o.Sources == nil || o.loads(), "a cache with Sources needs Load or LoadMany")
	require(!o.L2.Disabled || o.loads(), "a cache with no loader keeps its values in L2, so L2 cannot be Disabled")
	require(!holdsPointer(reflect.TypeFor[K]()), "the key type is a pointer or has one as a field, and L1 would compare addresses; use the type it points to")
	require(o.L1.Size > 0, "L1.Size is negative; leave it zero for the default")
	require(min(o.LoadTimeout, o.L1.TTL, o.L2.TTL) >= time.Millisecond && o.L2.Jitter >= 0,
		"LoadTimeout, L1.TTL and L2.TTL must be a millisecond or more, and L2.Jitter not negative; multiply by a unit, as in 5 * time.Minute")
	require(o.Mode.kind != within || o.Mode.bound >= time.Millisecond, "Within needs a millisecond or more; multiply by a unit, as in 2 * time.Second")
	if shape := shapeOf(o.Codec); shape.tag != "" && !o.L2.Disabled {
		require(shape.loss == "", "the codec would lose %s, or set Codec", shape.loss)
	}
	return errors.Join(problems...)
}

func (o *Options[K, V]) loads() bool { return o.Load != nil || o.LoadMany != nil }
