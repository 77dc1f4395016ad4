package main

import (
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/cli"
)

func TestEveryCommandHasAnExample(t *testing.T) {
	for _, cmd := range root().Commands() {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
	}
}

func TestUsage(t *testing.T) {
	for _, c := range []struct {
		args, want string
		code       int
	}{
		{"version", "cdcworker " + cli.Version(), 0},
		{"version --json", `"version": "` + cli.Version(), 0},
		{"--help", "cdcworker check", 0},
		{"completion bash", "__start_cdcworker", 0},
		{"__complete teardown --y", "--yes", 0},
		{"chek", "did you mean check?", 2},
		{"init", "give --postgres-url, or set FENCEPOST_POSTGRES_URL", 2},
		{"init --postgres-url mysql://app:" + password + "@db/app", "not a PostgreSQL URL", 2},
		{"init --redis-url cache:6379", "not a Redis URL", 2},
		{"setup --role worker", "--role needs --print-sql", 2},
		{"setup --print-sql --role public", "does not reserve", 2},
		{"setup --print-sql --reshard", "print-sql reshard", 2},
		{"check -c missing.yaml", "cannot read the file", 2},
	} {
		var output strings.Builder
		code := cli.Main(root(), strings.Fields(c.args), &output, &output)
		if code != c.code || !strings.Contains(output.String(), c.want) || strings.Contains(output.String(), password) {
			t.Errorf("%s: status %d, want %d with %q:\n%s", c.args, code, c.code, c.want, output.String())
		}
	}
}

func TestNamesCannotDriveTheTerminal(t *testing.T) {
	if got, want := escapeControls("é \"a\"\n\x1b[2J"), `é "a"\n\x1b[2J`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
