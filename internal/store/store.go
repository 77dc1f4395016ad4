// Package store is everything that Fencepost keeps in Redis: fences, floors, streams, checkpoints
// and locks, with the Lua that changes them. It knows nothing of PostgreSQL.
// Package fence explains the protocol that these operations add up to.
package store

import (
	"context"
	"embed"
	"fmt"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/fencepost-cdc/fencepost/internal/keys"
)

// Readers wait behind a script, so these keep each call near two milliseconds: chunk bounds the
// fences that one decodes and writes, and readChunk those that one only reads.
const chunk, readChunk = 100, 1000

//go:embed lua/*.lua
var lua embed.FS

// With a shebang Redis decides about memory before a script starts, never halfway through it.
// Scripts that only end reservations or free memory may run at maxmemory.
const (
	grows    = "#!lua\n"
	tidies   = "#!lua flags=allow-oom\n"
	readOnly = "#!lua flags=no-writes\n"
)

func script(shebang string, names ...string) *redis.Script {
	source := shebang
	for _, name := range names {
		body, err := lua.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err)
		}
		source += string(body)
	}
	return redis.NewScript(source)
}

// Store is one deployment's data in Redis.
type Store struct {
	keys.Layout
	rdb     redis.UniversalClient
	timeout time.Duration
	shared  *sharedReads
}

// New returns a store whose calls give up after timeout, whatever the client's own settings.
func New(rdb redis.UniversalClient, layout keys.Layout, timeout time.Duration) *Store {
	s := &Store{Layout: layout, rdb: rdb, timeout: timeout}
	s.shared = newSharedReads(s)
	return s
}

// Close gives back the connection that Read holds. The client stays open.
func (s *Store) Close() { s.shared.close() }

// Redis returns the client.
func (s *Store) Redis() redis.UniversalClient { return s.rdb }

// Bounded runs fn, and stops waiting for it after timeout or when ctx ends. An application's
// client may ignore contexts, and retry for many seconds against a server that has gone silent.
func Bounded[T any](ctx context.Context, timeout time.Duration, fn func(context.Context) (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	done := make(chan result, 1)
	go func() {
		value, err := fn(limited)
		done <- result{value, err}
	}()
	var r result
	select {
	case r = <-done:
	case <-limited.Done():
		r.err = fmt.Errorf("%w after %s", ErrTimeout, timeout)
	}
	if r.err != nil && ctx.Err() != nil {
		return r.value, ctx.Err()
	}
	return r.value, Classify(r.err)
}

// call is one run of a script on one shard.
type call struct {
	shard int
	keys  []string
	arg   []byte
	// items are the indexes, in the caller's list, of what the call covers.
	items []int
}

func (s *Store) newCall(shard int) *call {
	return &call{shard: shard, keys: []string{s.Record(shard), s.State(shard), s.Pending(shard), s.Invalidations(shard)}}
}

// addKey declares one more key and returns its index in Lua's KEYS.
func (c *call) addKey(key string) int {
	c.keys = append(c.keys, key)
	return len(c.keys)
}

// list is a Lua table. Its members are strings, bools, small ints and lists.
type list = []any

func (c *call) pack(args list) {
	var err error
	if c.arg, err = msgpack.Marshal(args); err != nil {
		panic(err)
	}
}

// split groups n items into calls of one shard each, declaring each item's domain record and fence.
func (s *Store) split(n int, ref func(i int) keys.Ref) []*call {
	var calls []*call
	open := map[int]*call{}
	for i := range n {
		r := ref(i)
		c := open[r.Shard]
		if c == nil || len(c.items) == chunk {
			c = s.newCall(r.Shard)
			open[r.Shard], calls = c, append(calls, c)
		}
		c.items = append(c.items, i)
		c.keys = append(c.keys, s.Domain(r.Shard, r.Domain), r.Name)
	}
	return calls
}

// packItems gives each call the list of its items' arguments.
func packItems(calls []*call, wrap func(items list) list, item func(c *call, i int) list) {
	for _, c := range calls {
		items := make(list, len(c.items))
		for j, i := range c.items {
			items[j] = item(c, i)
		}
		if wrap != nil {
			items = wrap(items)
		}
		c.pack(items)
	}
}

// everyShard makes one call per shard.
func (s *Store) everyShard(fill func(c *call)) []*call {
	calls := make([]*call, s.Shards())
	for shard := range calls {
		calls[shard] = s.newCall(shard)
		fill(calls[shard])
	}
	return calls
}

// run makes the calls in one round trip. Every script replies with a flat list of strings.
func (s *Store) run(ctx context.Context, script *redis.Script, calls ...*call) ([][]string, error) {
	return Bounded(ctx, s.timeout, func(ctx context.Context) ([][]string, error) {
		return evaluate(ctx, s.rdb, script, calls)
	})
}

func evaluate(ctx context.Context, rdb redis.Cmdable, script *redis.Script, calls []*call) ([][]string, error) {
	cmds := make([]*redis.Cmd, len(calls))
	if len(calls) == 1 {
		cmds[0] = script.EvalSha(ctx, rdb, calls[0].keys, calls[0].arg)
	} else {
		pipe := rdb.Pipeline()
		for i, c := range calls {
			cmds[i] = script.EvalSha(ctx, pipe, c.keys, c.arg)
		}
		_, _ = pipe.Exec(ctx) // each command carries its own error
	}
	replies := make([][]string, len(calls))
	for i, cmd := range cmds {
		if redis.HasErrorPrefix(cmd.Err(), "NOSCRIPT") {
			cmd = script.Eval(ctx, rdb, calls[i].keys, calls[i].arg)
		}
		values, err := cmd.Slice()
		if err != nil {
			return nil, err
		}
		replies[i] = make([]string, len(values))
		for j, value := range values {
			replies[i][j], _ = value.(string)
		}
	}
	return replies, nil
}

// flags runs a script that answers yes or no for each item.
func (s *Store) flags(ctx context.Context, script *redis.Script, n int, calls []*call) ([]bool, error) {
	replies, err := s.run(ctx, script, calls...)
	if err != nil {
		return nil, err
	}
	flags := make([]bool, n)
	for c, reply := range replies {
		for j, i := range calls[c].items {
			flags[i] = reply[j] != ""
		}
	}
	return flags, nil
}

func millis(d time.Duration) string {
	return strconv.FormatInt(int64((d+time.Millisecond-1)/time.Millisecond), 10)
}
