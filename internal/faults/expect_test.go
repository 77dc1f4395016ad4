package faults

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// history lists each room's versions, in order.
type history map[string][]string

func (s *site) committed() history {
	s.t.Helper()
	rows, _ := s.Pool.Query(s.t.Context(), `SELECT id::text, ARRAY(SELECT generate_series(1, version)::text) FROM rooms`)
	want := history{}
	var id string
	var versions []string
	_, err := pgx.ForEachRow(rows, []any{&id, &versions}, func() error {
		want[id] = slices.Clone(versions)
		return nil
	})
	s.must(err)
	return want
}

// everyRoom is the history in which each room has the given versions, separated by spaces.
func everyRoom(versions string) history {
	want := history{}
	for id := range roomCount {
		want[strconv.Itoa(id)] = strings.Fields(versions)
	}
	return want
}

func (s *site) expectHistory(stream string, entries []rig.Entry, field string, want history) {
	s.t.Helper()
	got := history{}
	for _, e := range entries {
		if e["key"] != "" && (e["domain"] == "room" || e["topic"] == "room") {
			got[e["key"]] = append(got[e["key"]], e[field])
		}
	}
	if !maps.EqualFunc(got, want, slices.Equal) {
		s.t.Fatalf("the %s stream holds\n%v\nwant\n%v", stream, got, want)
	}
}

func (s *site) expectEvents(want history) {
	s.t.Helper()
	s.expectHistory("events", s.Events(), "payload", want)
}

func (s *site) expectChanges(want history) {
	s.t.Helper()
	s.expectHistory("invalidations", s.Invalidations(), "version", want)
}

// expectExact is G3: both streams hold every step once and in order, and no gap was reported.
func (s *site) expectExact() {
	s.t.Helper()
	s.Sync()
	want := s.committed()
	s.expectChanges(want)
	s.expectEvents(want)
	if gaps := s.gaps(); len(gaps) > 0 {
		s.t.Fatalf("gaps were reported: %v", gaps)
	}
}

// resets counts the reset entries of a domain, or with no domain those of whole shards.
func (s *site) resets(domain string) (n int) {
	s.t.Helper()
	for _, e := range s.Invalidations() {
		if e["op"] == "reset" && e["domain"] == domain {
			n++
		}
	}
	return n
}

func (s *site) expectNoReset() {
	s.t.Helper()
	if n := s.resets("") + s.resets("room"); n > 0 {
		s.t.Fatalf("%d resets, though continuity could be proved", n)
	}
}

// expectReset is G4.
func (s *site) expectReset() {
	s.t.Helper()
	s.await("a reset is published", func() bool { return s.resets("") > 0 })
}

type gap struct {
	From, To xact.LSN
	Reason   string
}

func (s *site) gaps() []gap {
	s.t.Helper()
	rows, _ := s.Pool.Query(s.t.Context(), `SELECT from_lsn::text, to_lsn::text, reason FROM fencepost.gaps ORDER BY found_at`)
	gaps, err := pgx.CollectRows(rows, pgx.RowToStructByPos[gap])
	s.must(err)
	return gaps
}

// expectGap wants the latest gap to cover from and to, in the table and in the log.
func (s *site) expectGap(w *rig.Worker, from, to xact.LSN, reason string) {
	s.t.Helper()
	gaps := s.gaps()
	if len(gaps) == 0 {
		s.t.Fatal("no gap was recorded")
	}
	g := gaps[len(gaps)-1]
	if g.From > from || g.To < to || !strings.Contains(g.Reason, reason) {
		s.t.Fatalf("the gap is %v, want it to cover %s to %s and say %q", g, from, to, reason)
	}
	w.AwaitLog(`"from_lsn":"` + g.From.String() + `","to_lsn":"` + g.To.String() + `"`)
}

// reader is an application's cache of one domain.
type reader struct {
	*cache.Cache[int, string]
	site  *site
	loads atomic.Int64
}

// reader caches the text and the version that query returns for a key.
func (s *site) reader(domain, query string) *reader {
	s.t.Helper()
	coordinator, err := fence.Connect(s.t.Context(), s.Pool, s.Redis, fence.Options{Logger: slog.New(slog.DiscardHandler)})
	s.must(err)
	s.t.Cleanup(coordinator.Close)
	r := &reader{site: s}
	r.Cache, err = cache.New(coordinator, cache.Options[int, string]{
		Domain: domain,
		Load: func(ctx context.Context, id int) (text string, version int64, err error) {
			r.loads.Add(1)
			err = s.Pool.QueryRow(ctx, query, id).Scan(&text, &version)
			return text, version, err
		},
	})
	s.must(err)
	return r
}

func (s *site) roomReader() *reader {
	s.t.Helper()
	return s.reader("room", `SELECT version::text, version FROM rooms WHERE id = $1`)
}

func (r *reader) expect(id int, want string) {
	r.site.t.Helper()
	if got, err := r.Get(r.site.t.Context(), id); err != nil || got != want {
		r.site.t.Fatalf("read %q, %v for key %d, want %q", got, err, id, want)
	}
}

// warm reads until want comes from the cache. Any other value on the way is stale.
func (r *reader) warm(id int, want string) {
	r.site.t.Helper()
	testenv.Eventually(r.site.t, "a read hits the cache", func() bool {
		before := r.loads.Load()
		r.expect(id, want)
		return r.loads.Load() == before
	})
}

// await is for changes that the WAL is silent about. An empty want stands for a missing row.
func (r *reader) await(id int, want string) {
	r.site.t.Helper()
	testenv.Eventually(r.site.t, "a read returns "+strconv.Quote(want), func() bool {
		got, err := r.Get(r.site.t.Context(), id)
		return (err == nil && got == want) || (want == "" && errors.Is(err, cache.ErrNotFound))
	})
}

// expectBypass wants every read to go to PostgreSQL.
func (r *reader) expectBypass(id int, want string) {
	r.site.t.Helper()
	before := r.loads.Load()
	for range 3 {
		r.expect(id, want)
	}
	if loads := r.loads.Load() - before; loads < 3 {
		r.site.t.Fatalf("only %d of 3 reads of a closed domain went to PostgreSQL", loads)
	}
}
