package main

import (
	"bufio"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

var client = &http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// deploy starts the worker and two processes of the service, from the example's own schema and config.
func deploy(t *testing.T) (r *rig.Rig, worker *rig.Worker, a, b node) {
	r = rig.New(t, rig.Options{
		Schema: string(must(os.ReadFile("schema.sql"))(t)), Config: string(must(os.ReadFile("config.yaml"))(t)), Shards: 2,
	})
	worker = r.Start()
	program := must(localenv.Build(t.Context(), t.TempDir(), "github.com/fencepost-cdc/fencepost/examples/rooms"))(t)
	start := func() node {
		addr := must(localenv.FreeAddr())(t)
		process := testenv.Process(t, program, []string{"-listen", addr}, "DATABASE_URL="+r.PostgresURL, "REDIS_URL="+r.RedisURL)
		testenv.Eventually(t, "the node answers", func() bool {
			if process.Exited() {
				t.Fatalf("the node exited:\n%s", process.Output())
			}
			response, err := client.Get("http://" + addr)
			return err == nil && response.Body.Close() == nil
		})
		return node(addr)
	}
	return r, worker, start(), start()
}

// node is the address of one process.
type node string

// send makes a request written as "METHOD /path body".
func (n node) send(t *testing.T, user int, line string) *http.Response {
	t.Helper()
	method, rest, _ := strings.Cut(line, " ")
	path, body, _ := strings.Cut(rest, " ")
	request := must(http.NewRequestWithContext(t.Context(), method, "http://"+string(n)+path, strings.NewReader(body)))(t)
	request.Header.Set("X-User", strconv.Itoa(user))
	return must(client.Do(request))(t)
}

// answer returns the status and the body, as "200 []".
func (n node) answer(t *testing.T, user int, line string) string {
	t.Helper()
	response := n.send(t, user, line)
	defer response.Body.Close()
	return strings.TrimSpace(strconv.Itoa(response.StatusCode) + " " + string(must(io.ReadAll(response.Body))(t)))
}

// expect asks once, with no second chance: the answer must begin with want.
func (n node) expect(t *testing.T, user int, line, want string) {
	t.Helper()
	if got := n.answer(t, user, line); !strings.HasPrefix(got, want) {
		t.Fatalf("user %d: %s\n got %s\nwant %s", user, line, got, want)
	}
}

// listen opens a feed. next returns its next event on one line, or nothing once it has ended.
func (n node) listen(t *testing.T, user int, path string) (next func() string) {
	t.Helper()
	response := n.send(t, user, "GET "+path)
	t.Cleanup(func() { _ = response.Body.Close() })
	if response.StatusCode != http.StatusOK {
		t.Fatalf("user %d: %s: %s", user, path, response.Status)
	}
	lines := bufio.NewScanner(response.Body)
	return func() string {
		var event []string
		for lines.Scan() && lines.Text() != "" {
			event = append(event, lines.Text())
		}
		if err := lines.Err(); err != nil {
			t.Fatal(err)
		}
		return strings.Join(event, " ")
	}
}
