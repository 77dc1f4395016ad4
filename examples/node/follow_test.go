//go:build extras

// Package node tests follow.js. It needs Node.js, and npm to fetch a package.
package node

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// install returns the script's path in a temporary copy of the example.
func install(t *testing.T) string {
	dir := t.TempDir()
	for _, name := range []string{"follow.js", "package.json"} {
		content, err := os.ReadFile(name)
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name), content, 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	npm := exec.CommandContext(t.Context(), "npm", "install", "--ignore-scripts", "--no-audit", "--no-fund")
	npm.Dir = dir
	if out, err := npm.CombinedOutput(); err != nil {
		t.Fatalf("npm install: %v\n%s", err, out)
	}
	return filepath.Join(dir, "follow.js")
}

func TestFollow(t *testing.T) {
	const shards = 3
	r := rig.New(t, rig.Options{
		Schema: `CREATE TABLE notes (owner int, name text, PRIMARY KEY (owner, name))`,
		Config: `domains: [{name: note, table: notes, key: [owner, name]}]`,
		Shards: shards,
	})
	worker := r.Start()
	link := testenv.Proxy(t, r.RedisServer.Addr())
	script := testenv.Process(t, "node", []string{install(t)}, "REDIS_URL="+link.URL(r.RedisURL), "REDIS_PREFIX=fencepost")

	// step runs act, waits for each line to follow, and returns all that was printed meanwhile.
	step := func(act func(), lines ...string) (printed string) {
		t.Helper()
		before := len(script.Output())
		act()
		for _, line := range lines {
			testenv.Eventually(t, "the script prints "+line, func() bool {
				if script.Exited() {
					t.Fatalf("the script exited:\n%s", script.Output())
				}
				printed = script.Output()[before:]
				return strings.Contains(printed, line)
			})
		}
		return printed
	}
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	// whileCutOff has the worker apply sql, and then runs harm, before the script can read again.
	whileCutOff := func(sql string, harm func()) func() {
		return func() {
			step(link.Cut, "retrying")
			r.Exec(sql)
			r.Sync()
			harm()
			must(link.Restore())
		}
	}
	trim := func(keep int64) func() {
		return func() {
			must(r.Redis.XTrimMaxLen(t.Context(), r.Store.Invalidations(0), keep).Err())
		}
	}
	all := func(why string, shard int) string {
		return fmt.Sprintf(`{"drop":"all","why":%q,"shard":%d}`, why, shard)
	}
	const touch = `UPDATE notes SET name = name`

	testenv.Eventually(t, "the script starts", func() bool { return strings.Contains(script.Output(), all("start", shards-1)) })

	// Enough keys to reach every shard, with both characters that are escaped.
	var everyKey []string
	for owner := range 20 {
		everyKey = append(everyKey, fmt.Sprintf(`{"drop":"key","domain":"note","key":["%d","a:b%%3A"]}`, owner))
	}
	printed := step(func() { r.Exec(`INSERT INTO notes SELECT generate_series(0, 19), 'a:b%3A'`) }, everyKey...)
	printed += step(whileCutOff(touch, func() {}), everyKey...)
	if strings.Count(printed, `"drop"`) != 2*len(everyKey) {
		t.Fatalf("each key must be dropped once per change, across a reconnect, and nothing else:\n%s", printed)
	}

	step(whileCutOff(touch, trim(1)), all("gap", 0))
	step(whileCutOff(touch, trim(0)), all("gap", 0))
	step(func() { r.Exec(`TRUNCATE notes`) }, `{"drop":"domain","domain":"note"}`)

	step(func() {
		worker.Stop()
		testenv.Eventually(t, "the slot is dropped", func() bool {
			_, err := r.Pool.Exec(t.Context(), `SELECT pg_drop_replication_slot($1)`, r.Slot)
			return err == nil
		})
		r.Start()
	}, all("reset", 0), all("reset", 1), all("reset", 2))

	step(func() { must(r.Redis.FlushAll(t.Context()).Err()) }, all("gap", 0), all("gap", 1), all("gap", 2))
	r.Sync()
	step(func() { r.Exec(`INSERT INTO notes VALUES (1, 'after')`) }, `"key":["1","after"]`)
}
