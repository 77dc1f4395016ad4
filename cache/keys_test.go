package cache_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/rig"
)

const someUUID = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"

var someBytes = [16]byte{0xa0, 0xee, 0xbc, 0x99, 0x9c, 0x0b, 0x4e, 0xf8, 0xbb, 0x6d, 0x6b, 0xb9, 0xbd, 0x38, 0x0a, 0x11}

func TestG2EverySpellingOfAKeyMeetsTheWorkersFence(t *testing.T) {
	t.Parallel()
	instant := time.Date(2024, 3, 9, 23, 30, 0, 120_000_000, time.FixedZone("", -5*3600))
	columns := []struct {
		typ, stored string
		spellings   []any
	}{
		{"integer", "7", []any{7, "007", uint8(7), " +7", pgtype.Int4{Int32: 7, Valid: true}}},
		{"bigint", "-9223372036854775808", []any{int64(math.MinInt64), "-09223372036854775808"}},
		{"uuid", someUUID, []any{strings.ToUpper(someUUID), "{" + strings.ReplaceAll(someUUID, "-", "") + "}", someBytes, someBytes[:], []byte(someUUID)}},
		{"text", "a:b%3A {é}*", []any{"a:b%3A {é}*", []byte("a:b%3A {é}*")}},
		{"text", strings.Repeat("long", 400), []any{strings.Repeat("long", 400)}},
		{"varchar(9)", "", []any{""}},
		{"char(4)", "ab", []any{"ab", "ab  "}},
		{"boolean", "true", []any{true, "yes", "t"}},
		{"numeric(6,2)", "1.5", []any{1.5, "01.50"}},
		{"date", "2024-03-09", []any{instant, "March 9, 2024"}},
		{"timestamp", "2024-03-09 23:30:00.12", []any{instant, "2024-03-09T23:30:00.120"}},
		{"timestamptz", "2024-03-10 04:30:00.12Z", []any{instant, instant.UTC(), "2024-03-10 06:30:00.12+02"}},
		{"bytea", `\x00ff`, []any{[]byte{0, 255}, `\x00FF`}},
		{"bytea", `\x` + strings.ReplaceAll(someUUID, "-", ""), []any{someBytes, someBytes[:]}},
		{"inet", "2001:db8::1", []any{netip.MustParseAddr("2001:db8::1"), "2001:DB8:0::1/128"}},
		{"mood", "calm", []any{"calm", []byte("calm")}},
	}
	schema, config, update := "CREATE TYPE mood AS ENUM ('calm');", ct.Config, ""
	for i, c := range columns {
		schema += fmt.Sprintf("CREATE TABLE t%d (k %s PRIMARY KEY, n int DEFAULT 0, version int DEFAULT 1 NOT NULL); INSERT INTO t%[1]d VALUES ('%[3]s');", i, c.typ, c.stored)
		config += fmt.Sprintf("  - {name: t%d, table: t%[1]d, key: [k], version: version}\n", i)
		update += fmt.Sprintf("UPDATE t%d SET n = n + 1;", i)
	}
	s := ct.New(t, rig.Options{Schema: schema, Config: config, Shards: 3})
	s.Work()
	n := s.Node()
	n.Warm(1, "old")
	var loads atomic.Int64
	caches := make([]*cache.Cache[int, int], len(columns))
	for i, c := range columns {
		table := fmt.Sprint("t", i)
		caches[i] = newCache(t, n, cache.Options[int, int]{
			Name:    table,
			Sources: func(spelling int) []fence.Key { return []fence.Key{fence.KeyOf(table, c.spellings[spelling])} },
			Load: func(ctx context.Context, _ int) (value int, version int64, err error) {
				loads.Add(1)
				err = s.Pool.QueryRow(ctx, "SELECT n, version FROM "+table).Scan(&value, &version)
				return value, version, err
			},
		})
	}
	for want := range 2 {
		for i, c := range columns {
			for spelling := range c.spellings {
				before := loads.Load()
				for range 2 {
					if got, err := caches[i].Get(t.Context(), spelling); got != want || err != nil {
						t.Errorf("%s %.40v reads %d, %v; want %d", c.typ, c.spellings[spelling], got, err, want)
					}
				}
				ct.Equal(t, c.typ+" loads", loads.Load()-before, 1)
			}
		}
		s.Exec(update)
		s.Sync()
	}
}

func TestLoadManyMayAnswerInTheRowsOwnSpelling(t *testing.T) {
	s := ct.Plain(t)
	rooms := newCache(t, s.Node(), cache.Options[string, string]{
		Domain: "room", Name: "by_text",
		LoadMany: func(ctx context.Context, ids []string) (map[string]cache.Row[string], error) {
			found := map[string]cache.Row[string]{}
			var id string
			var row cache.Row[string]
			rows, _ := s.Pool.Query(ctx, `SELECT id::text, slug, version FROM rooms WHERE id = ANY($1::text[]::bigint[])`, ids)
			_, err := pgx.ForEachRow(rows, []any{&id, &row.Value, &row.Version}, func() error {
				found[id] = row
				return nil
			})
			return found, err
		},
	})
	reads(t, rooms, "001", "room-1")
	slugs, err := rooms.GetMany(t.Context(), []string{"007", "7", "8", "099"})
	ct.Must(t, err)
	ct.Equal(t, "GetMany", fmt.Sprint(slugs), "map[007:room-7 7:room-7 8:room-8]")
}

type label struct{ text string }

func (l label) String() string { return l.text }

// labelled inherits a String that leaves Language out.
type labelled struct {
	label
	Language string
}

func TestAKeyThatEmbedsAValuerKeepsItsOtherFields(t *testing.T) {
	type key struct {
		pgtype.Int8
		Language string
	}
	n := ct.Plain(t).Node()
	n.Warm(1, "old")
	greetings := newCache(t, n, cache.Options[key, string]{
		Name:    "greeting",
		Sources: func(k key) []fence.Key { return []fence.Key{fence.KeyOf("room", k.Int8)} },
		Load:    func(_ context.Context, k key) (string, int64, error) { return k.Language, 1, nil },
	})
	for _, language := range []string{"en", "de"} {
		reads(t, greetings, key{pgtype.Int8{Int64: 1, Valid: true}, language}, language)
	}
}

func TestKeysOfTheWrongShapeAreErrors(t *testing.T) {
	t.Parallel()
	s := ct.New(t, rig.Options{
		Schema: `CREATE TABLE prices (k float8 PRIMARY KEY); CREATE TABLE days (k date PRIMARY KEY)`,
		Config: ct.Config + "  - {name: price, table: prices, key: [k]}\n  - {name: day, table: days, key: [k]}",
	})
	bad := []fence.Key{
		fence.KeyOf("room"), fence.KeyOf("room", 1, 2), fence.KeyOf("member", 1), fence.KeyOf("room", "seven"),
		fence.KeyOf("room", nil), fence.KeyOf("room", uint64(math.MaxUint64)), fence.KeyOf("room", []int{1}),
		fence.KeyOf("slug", "a\x00"), fence.KeyOf("slug", "\xff"), fence.KeyOf("slug", strings.Repeat("x", 70_000)),
		fence.KeyOf("rooms", 1), fence.KeyOf("price", 1.5), fence.KeyOf("day", "someday"),
		fence.KeyOf("slug", someBytes), fence.KeyOf("slug", []byte{0}), fence.KeyOf("report", labelled{}),
	}
	c := newCache(t, s.Node(), cache.Options[int, int]{
		Name:    "bad",
		Sources: func(i int) []fence.Key { return bad[i : i+1] },
		Load:    func(context.Context, int) (int, int64, error) { return 0, 0, nil },
	})
	for i, key := range bad {
		if _, err := c.Get(t.Context(), i); !errors.Is(err, fence.ErrBadKey) {
			t.Errorf("%.60v: %v", key, err)
		}
	}
}
