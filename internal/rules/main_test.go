package rules

import (
	"flag"
	"fmt"
	"slices"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) {
	// Flags are parsed later, so the command line can still choose another seed.
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	testenv.Main(m)
}

// load reads a list of rules, and any settings after it, as a configuration file would hold them.
func load(t testing.TB, rules string) *config.Config {
	t.Helper()
	cfg, err := config.Parse([]byte("postgres: {url: postgres://localhost/app}\nredis: {url: redis://localhost}\nrules: " + rules))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func compile(t testing.TB, rules string) *Engine {
	t.Helper()
	e, err := New(load(t, rules))
	if err != nil {
		t.Fatal(err)
	}
	return e
}

// onEvents runs the rules for event e on each payload.
func onEvents(e *Engine, payloads ...string) *Actions {
	var a Actions
	for _, payload := range payloads {
		e.OnEvent(&a, "e", payload)
	}
	return &a
}

func describe(a *Actions) []string {
	var lines []string
	for _, s := range a.steps {
		line := s.kind + " " + s.target
		if s.kind == kindPublish {
			line += " " + s.message
			if s.queued {
				line += " after the scan"
			}
		}
		if s.delay > 0 {
			line += fmt.Sprint(" in ", s.delay)
		}
		lines = append(lines, line)
	}
	return lines
}

func same(t testing.TB, what string, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		t.Errorf("%s:\n got %q\nwant %q", what, got, want)
	}
}
