package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const domains = `
patrol: {grace: 100ms}
log: {level: error}
domains:
  - {name: room, table: rooms, key: [id], version: version}
  - {name: report}
`

// TestScripts gives each script servers of its own, with three rooms and a fencepost.yaml. No worker runs.
func TestScripts(t *testing.T) {
	scripts, _ := filepath.Glob("testdata/*.txtar")
	if len(scripts) == 0 {
		t.Fatal("no scripts")
	}
	for _, script := range scripts {
		t.Run(filepath.Base(script), func(t *testing.T) {
			t.Parallel()
			url, server := testenv.Database(t), testenv.Redis(t)
			pool, rdb := testenv.Pool(t, url), testenv.RedisClient(t, server)
			testenv.Exec(t, pool, `CREATE TABLE rooms (id int PRIMARY KEY, version int NOT NULL); INSERT INTO rooms VALUES (1, 7), (2, 7), (-3, 7)`)
			config := fmt.Sprintf("postgres: {url: %q, slot: %s}\nredis: {url: %q}%s", url, testenv.Name(t), server.URL(), domains)
			programs := map[string]string{"repair": testenv.Binary(t, "repair"), "cdcworker": testenv.Binary(t, "cdcworker")}
			testscript.Run(t, testscript.Params{
				Files: []string{script},
				Setup: func(env *testscript.Env) error {
					return os.WriteFile(filepath.Join(env.WorkDir, "fencepost.yaml"), []byte(config), 0o600)
				},
				Cmds: map[string]func(*testscript.TestScript, bool, []string){
					// exits STATUS PROGRAM ARG...
					"exits": func(ts *testscript.TestScript, _ bool, args []string) {
						status := "0"
						if err := ts.Exec(programs[args[1]], args[2:]...); err != nil {
							status = strings.TrimPrefix(err.Error(), "exit status ")
						}
						if status != args[0] {
							ts.Fatalf("status %s, want %s", status, args[0])
						}
					},
					"sql": func(ts *testscript.TestScript, _ bool, args []string) {
						tag, err := pool.Exec(t.Context(), args[0])
						ts.Check(err)
						fmt.Fprintln(ts.Stdout(), strconv.FormatInt(tag.RowsAffected(), 10), "rows")
					},
					"redis": func(ts *testscript.TestScript, _ bool, args []string) {
						words := make([]any, len(args))
						for i, arg := range args {
							words[i] = arg
						}
						reply, err := rdb.Do(t.Context(), words...).Result()
						ts.Check(err)
						fmt.Fprintln(ts.Stdout(), reply)
					},
				},
			})
		})
	}
}

func TestEveryCommandHasAnExample(t *testing.T) {
	for commands := newRoot().Commands(); len(commands) > 0; commands = append(commands[1:], commands[0].Commands()...) {
		if cmd := commands[0]; !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
	}
}

func TestKeysCannotDriveTheTerminal(t *testing.T) {
	for text, want := range map[string]string{"é 7": "é 7", "": `""`, "a\tb\n": `"a\tb\n"`, "\x1b[2J": `"\x1b[2J"`, "\xff": `"\xff"`} {
		if got := printable(text); got != want {
			t.Errorf("printable(%q) = %s, want %s", text, got, want)
		}
	}
}
