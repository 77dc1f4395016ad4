package deploy

import (
	"context"
	"errors"
	"io/fs"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

const metricName = `\b((?:fencepost|cache)_[a-z_]+)\b`

// notMetrics look like metrics: a label, and the default name of a slot.
var notMetrics = []string{"cache_type", "fencepost_replay"}

// exercise makes a client do each thing that it counts, and returns a way to scrape it.
func exercise(t *testing.T, r *rig.Rig) (scrape func() string) {
	registry := prometheus.NewRegistry()
	coordinator, err := fence.Connect(t.Context(), r.Pool, r.Redis, fence.Options{Metrics: registry, Timeout: time.Minute})
	check(t, err)
	t.Cleanup(coordinator.Close)
	rooms, err := cache.New(coordinator, cache.Options[int, string]{
		Domain: "room",
		Load: func(ctx context.Context, id int) (name string, version int64, err error) {
			err = r.Pool.QueryRow(ctx, `SELECT name, version FROM rooms WHERE id = $1`, id).Scan(&name, &version)
			if err == nil && id == 2 {
				// Invalidated while it loads, so that the fill is refused.
				err = coordinator.Invalidate(ctx, fence.KeyOf("room", id))
			}
			return name, version, err
		},
	})
	check(t, err)
	_, err = rooms.Write(t.Context(), 1, func(ctx context.Context, tx pgx.Tx, version int64) (string, error) {
		_, err := tx.Exec(ctx, `UPDATE rooms SET name = 'Hall', version = $1 WHERE id = 1`, version)
		return "Hall", err
	})
	check(t, err)
	// A fence with no row, which the reader repairs.
	r.Sync()
	check(t, r.Redis.Set(t.Context(), r.Store.Ref("room", "9").Name, r.Fence("room", "1").Raw, 0).Err())
	if _, err := rooms.Get(t.Context(), 9); !errors.Is(err, cache.ErrNotFound) {
		t.Fatal(err)
	}
	for _, id := range []int{1, 2} {
		_, err = rooms.Get(t.Context(), id)
		check(t, err)
	}
	return func() string {
		recorder := httptest.NewRecorder()
		promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(recorder, httptest.NewRequest("GET", "/", nil))
		return recorder.Body.String()
	}
}

func namedMetrics(t *testing.T) []string {
	text := read(t, "../docs/metrics.md")
	check(t, filepath.WalkDir(".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && filepath.Ext(path) != ".go" {
			text += read(t, path)
		}
		return err
	}))
	return slices.DeleteFunc(matches(t, metricName, text), func(name string) bool { return slices.Contains(notMetrics, name) })
}

func TestNamedMetricsAreExportedAndExportedOnesDocumented(t *testing.T) {
	r := rig.New(t, rig.Options{Schema: read(t, "compose/schema.sql"), Config: `
domains: [{name: room, table: rooms, key: [id], version: version}]
rules: [{table: rooms, delete: ["room:<id>"], delete_matching: ["page:<id>:*"], publish: {channel: rooms, message: "<id>"}}]`})
	// With its own patrol off, the worker cannot repair what the client is meant to.
	w := r.Start("FENCEPOST_PATROL_INTERVAL=0")
	check(t, r.Redis.Set(t.Context(), "room:1", "cached", 0).Err())
	client := exercise(t, r)
	r.MustRun("repair", "patrol")

	var scraped string
	missing := namedMetrics(t)
	defer func() {
		if len(missing) > 0 {
			t.Errorf("named, but not exported: %v", missing)
		}
	}()
	testenv.Eventually(t, "every named metric is exported", func() bool {
		_, worker := w.Get("/metrics")
		scraped += worker + client()
		missing = slices.DeleteFunc(missing, func(name string) bool {
			return regexp.MustCompile(`(?m)^(# TYPE )?` + name + `[ {]`).MatchString(scraped)
		})
		return len(missing) == 0
	})

	manual := read(t, "../docs/metrics.md")
	for _, declared := range matches(t, `(?m)^# TYPE ((?:fencepost|cache)_\w+ \w+)`, scraped) {
		name, kind, _ := strings.Cut(declared, " ")
		row := regexp.MustCompile("(?m)^\\| `" + name + "` \\| " + kind + ` \|([^|]*)\|`).FindStringSubmatch(manual)
		if row == nil {
			t.Errorf("docs/metrics.md has no row for the %s %s", kind, name)
			continue
		}
		series := regexp.MustCompile(`(?m)^` + name + `[ {].*`).FindString(scraped)
		if got, want := words(`(\w+)="`, series), words("`(\\w+)`", row[1]); !slices.Equal(got, want) {
			t.Errorf("%s has the labels %v, and docs/metrics.md says %v", name, got, want)
		}
	}
}

func words(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	slices.Sort(found)
	return found
}
