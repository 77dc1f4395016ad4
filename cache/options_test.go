package cache_test

import (
	"bytes"
	"context"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func constant[K comparable, V any](value V, loads *atomic.Int64) func(context.Context, K) (V, int64, error) {
	return func(context.Context, K) (V, int64, error) {
		loads.Add(1)
		return value, 1, nil
	}
}

func TestNewNamesWhatIsWrongWithItsOptions(t *testing.T) {
	n := ct.Plain(t).Node()
	refused := func(err error, words string) {
		t.Helper()
		if !errors.Is(err, fence.ErrInvalid) || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want ErrInvalid with %q", err, words)
		}
	}
	type options = cache.Options[int, int]
	load, sources := constant[int](0, new(atomic.Int64)), func(int) []fence.Key { return nil }
	for words, o := range map[string]options{
		"set Domain or Sources":  {Name: "x", Load: load},
		"and not both":           {Domain: "report", Sources: sources, Load: load},
		`Name is ""`:             {Sources: sources, Load: load},
		`Name is "a:b"`:          {Domain: "report", Name: "a:b"},
		"Sources needs Load":     {Name: "x", Sources: sources},
		"has a table":            {Domain: "member"},
		"unknown domain":         {Domain: "rooms", Load: load},
		"already is a cache":     {Domain: "room", Load: load},
		"L2 cannot be Disabled":  {Domain: "report", L2: cache.L2{Disabled: true}},
		"L1.Size is negative":    {Domain: "report", L1: cache.L1{Size: -1}},
		"multiply by a unit":     {Domain: "report", L1: cache.L1{TTL: 60}},
		"L2.Jitter not negative": {Domain: "report", L2: cache.L2{Jitter: -1}},
		"Within needs":           {Domain: "report", Mode: cache.Within(0)},
	} {
		_, err := cache.New(n.Coordinator, o)
		refused(err, words)
	}
	_, err := cache.New(nil, options{Domain: "report"})
	refused(err, "Coordinator is nil")
	_, err = cache.New(n.Coordinator, cache.Options[*int, int]{Domain: "report"})
	refused(err, "key type is a pointer")
	_, err = cache.New(n.Coordinator, cache.Options[int, struct{ secret string }]{Domain: "report"})
	refused(err, "unexported field")
	_, err = cache.New(n.Coordinator, cache.Options[struct{ ID *int }, int]{Domain: "report"})
	refused(err, "has one as a field")
	_, err = cache.New(n.Coordinator, cache.Options[int, onlyJSON]{Domain: "report", Codec: cache.MessagePack[onlyJSON]()})
	refused(err, "onlyJSON.n; export it, tag it `msgpack:")
	_, err = cache.New(n.Coordinator, cache.Options[int, onlyBinary]{Domain: "report"})
	refused(err, "onlyBinary.data; export it, tag it `json:")
	_, err = cache.New(n.Coordinator, cache.Options[int, map[string]onlyJSON]{Domain: "report"})
	refused(err, "onlyJSON.n")
	_, err = cache.New(n.Coordinator, cache.Options[int, struct {
		time.Time
		Name string
	}]{Domain: "report"})
	refused(err, "inherits the encoding of time.Time")
	_, err = cache.New(n.Coordinator, cache.Options[time.Time, *onlyJSON]{Domain: "report"})
	ct.Must(t, err)
	n.Close()
	_, err = cache.New(n.Coordinator, options{Domain: "report"})
	refused(err, "closed")
}

type onlyJSON struct{ n int }

func (v *onlyJSON) MarshalJSON() ([]byte, error)    { return json.Marshal(v.n) }
func (v *onlyJSON) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &v.n) }

type onlyBinary struct{ data []byte }

func (v *onlyBinary) MarshalBinary() ([]byte, error) { return v.data, nil }
func (v *onlyBinary) UnmarshalBinary(data []byte) error {
	v.data = bytes.Clone(data)
	return nil
}

// carries has one node fill L2 with value, and returns what another reads from there.
func carries[V any](t *testing.T, s *ct.Site, name string, codec cache.Codec[V], value V) V {
	t.Helper()
	var loads atomic.Int64
	var got V
	for range 2 {
		var err error
		got, err = newCache(t, s.Node(), cache.Options[int, V]{Domain: "room", Name: name, Codec: codec, Load: constant[int](value, &loads)}).Get(t.Context(), 1)
		ct.Must(t, err)
	}
	ct.Equal(t, name+" loads", loads.Load(), 1)
	return got
}

func TestMethodsWithAPointerReceiverEncodeTheirValues(t *testing.T) {
	s := ct.Plain(t)
	s.Node().Warm(1, "old")
	type holder struct{ Inner onlyJSON }
	ct.Equal(t, "JSON", carries(t, s, "json", nil, holder{onlyJSON{7}}).Inner.n, 7)
	ct.Equal(t, "MessagePack", string(carries(t, s, "msgpack", cache.MessagePack[onlyBinary](), onlyBinary{[]byte("x")}).data), "x")
}

type settings struct {
	Title  string
	Limits map[string]int64
	At     time.Time
}

type gobCodec struct{}

func (gobCodec) Marshal(value settings) ([]byte, error) {
	var data bytes.Buffer
	err := gob.NewEncoder(&data).Encode(value)
	return data.Bytes(), err
}

func (gobCodec) Unmarshal(data []byte) (value settings, err error) {
	err = gob.NewDecoder(bytes.NewReader(data)).Decode(&value)
	return value, err
}

func TestCodecsCarryValuesAndAnUndecodableEntryIsAMiss(t *testing.T) {
	s := ct.Plain(t)
	s.Node().Warm(1, "old")
	want := settings{Title: "a|b,c:é", Limits: map[string]int64{"most": math.MaxInt64}, At: time.Unix(1_700_000_000, 5)}
	for name, codec := range map[string]cache.Codec[settings]{"json": nil, "msgpack": cache.MessagePack[settings](), "own": gobCodec{}} {
		var loads atomic.Int64
		readOnANewNode := func(wantLoads int64) {
			t.Helper()
			got, err := newCache(t, s.Node(), cache.Options[int, settings]{Domain: "room", Name: name, Codec: codec, Load: constant[int](want, &loads)}).Get(t.Context(), 1)
			if err != nil || got.Title != want.Title || !maps.Equal(got.Limits, want.Limits) || !got.At.Equal(want.At) || loads.Load() != wantLoads {
				t.Fatalf("%s: got %v, %v after %d loads; want %d", name, got, err, loads.Load(), wantLoads)
			}
		}
		readOnANewNode(1)
		readOnANewNode(1)
		entry := s.Redis.Keys(t.Context(), "*:entry:"+name+":*").Val()[0]
		whole := s.Redis.Get(t.Context(), entry).Val()
		for i, damaged := range []string{whole[:len(whole)-4], "junk"} {
			ct.Must(t, s.Redis.Set(t.Context(), entry, damaged, time.Minute).Err())
			readOnANewNode(int64(2 + i))
			readOnANewNode(int64(2 + i))
		}
	}
}

func TestValueWithANewFieldIgnoresItsPredecessorsEntries(t *testing.T) {
	s := ct.Plain(t)
	s.Node().Warm(1, "old")
	type (
		before struct{ A int }
		after  struct{ A, B int }
	)
	var loads atomic.Int64
	reads(t, newCache(t, s.Node(), cache.Options[int, before]{Domain: "room", Name: "x", Load: constant[int](before{1}, &loads)}), 1, before{1})
	reads(t, newCache(t, s.Node(), cache.Options[int, after]{Domain: "room", Name: "x", Load: constant[int](after{1, 2}, &loads)}), 1, after{1, 2})
}

func TestL2TTLIsJitteredAndRefreshedOnRead(t *testing.T) {
	s := ct.Plain(t)
	options := ct.NodeOptions{Rooms: cache.Options[int64, string]{L2: cache.L2{TTL: time.Hour, Jitter: 100 * time.Hour, RefreshOnRead: true}}}
	n := s.NodeWith(options)
	for id := range int64(10) {
		n.Warm(id+1, "old")
	}
	hours := map[int]bool{}
	for _, name := range s.Redis.Keys(t.Context(), "*:entry:*").Val() {
		ttl := s.Redis.TTL(t.Context(), name).Val()
		ct.Equal(t, fmt.Sprint(ttl, " is in range"), ttl > 50*time.Minute && ttl <= 101*time.Hour, true)
		hours[int(ttl.Hours())] = true
		ct.Must(t, s.Redis.Expire(t.Context(), name, 10*time.Minute).Err())
	}
	ct.Equal(t, "the TTLs differ", len(hours) > 1, true)

	ttl := func() time.Duration {
		return s.Redis.TTL(t.Context(), s.Redis.Keys(t.Context(), "*:entry:*:1").Val()[0]).Val()
	}
	s.Node().Sees(1, "old")
	ct.Equal(t, "refreshed by default", ttl() > 10*time.Minute, false)
	s.NodeWith(options).Sees(1, "old")
	ct.Equal(t, "refreshed on request", ttl() > 50*time.Minute, true)
}

func TestRefreshOnReadKeepsThePlaceholderUnderAnEntry(t *testing.T) {
	s := ct.Plain(t)
	s.Node().Warm(1, "old")
	var loads atomic.Int64
	options := cache.Options[int, int]{Domain: "user_rooms", Load: constant[int](7, &loads), L2: cache.L2{TTL: time.Hour, RefreshOnRead: true}}
	reads(t, newCache(t, s.Node(), options), 1, 7)
	placeholder := s.Store.Ref("user_rooms", "1").Name
	ct.Must(t, s.Redis.Expire(t.Context(), placeholder, 10*time.Minute).Err())
	reads(t, newCache(t, s.Node(), options), 1, 7)
	ct.Equal(t, "loads", loads.Load(), 1)
	ct.Equal(t, "the placeholder lasts as long as the entry", s.Redis.TTL(t.Context(), placeholder).Val() > 50*time.Minute, true)
}

func TestL1IsBoundedInSizeAndTime(t *testing.T) {
	s := ct.Plain(t)
	node := func(l1 cache.L1) *ct.Node {
		n := s.NodeWith(ct.NodeOptions{Rooms: cache.Options[int64, string]{L1: l1, L2: cache.L2{Disabled: true}}})
		n.Warm(1, "old")
		return n
	}
	small := node(cache.L1{Size: 2})
	testenv.Eventually(t, "entries are evicted", func() bool {
		hits := 0
		for id := range int64(20) {
			if small.Sees(id+1, "old") {
				hits++
			}
		}
		return hits < 10 && small.Loads.Load() > 40
	})

	const ttl = 500 * time.Millisecond
	absolute, sliding := node(cache.L1{TTL: ttl}), node(cache.L1{TTL: ttl, Sliding: true})
	testenv.Eventually(t, "an entry expires though it is read", func() bool { return !absolute.Sees(1, "old") })
	loaded := time.Now()
	testenv.Eventually(t, "a sliding entry outlives its TTL", func() bool {
		if !sliding.Sees(1, "old") {
			loaded = time.Now()
		}
		return time.Since(loaded) > 2*ttl
	})
	ct.Equal(t, "entries in a disabled L2", len(s.Redis.Keys(t.Context(), "*:entry:*").Val()), 0)
}

func TestApplicationsLinkNoneOfTheWorkersDependencies(t *testing.T) {
	t.Parallel()
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".", "../fence", "../streams", "../outbox").Output()
	ct.Must(t, err)
	ct.Equal(t, "pgx is listed", bytes.Contains(out, []byte("jackc/pgx")), true)
	for _, name := range []string{"spf13/viper", "riverqueue/", "jackc/pglogrepl", "go.uber.org/zap"} {
		ct.Equal(t, name+" is linked", bytes.Contains(out, []byte(name)), false)
	}
}
