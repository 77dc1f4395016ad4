package rig

import (
	"context"
	"io"
	"net/http"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// Worker is a `cdcworker run` process.
type Worker struct {
	*localenv.Process
	rig *Rig
	// URL is that of its HTTP listener.
	URL string
}

// Launch starts a worker and does not wait for it. env overrides the rig's.
func (r *Rig) Launch(env ...string) *Worker {
	r.t.Helper()
	binary, addr := testenv.Binary(r.t, "cdcworker"), r.freeAddr()
	env = append(append([]string{"FENCEPOST_HTTP_LISTEN=" + addr}, r.Env...), env...)
	return &Worker{Process: testenv.Process(r.t, binary, []string{"run", "-c", r.ConfigPath}, env...), rig: r, URL: "http://" + addr}
}

// Start starts a worker and waits until it is ready, as leader or standby.
func (r *Rig) Start(env ...string) *Worker {
	r.t.Helper()
	w := r.Launch(env...)
	w.AwaitReady()
	return w
}

// AwaitReady waits for /readyz to answer 200.
func (w *Worker) AwaitReady() {
	w.rig.t.Helper()
	testenv.Eventually(w.rig.t, "the worker is ready", func() bool {
		if w.Exited() {
			w.rig.t.Fatalf("the worker exited with %d:\n%s", w.ExitCode(), w.Output())
		}
		status, _ := w.Get("/readyz")
		return status == http.StatusOK
	})
}

// AwaitLog waits for the worker to log text.
func (w *Worker) AwaitLog(text string) {
	w.rig.t.Helper()
	testenv.Eventually(w.rig.t, "the worker logs "+strconv.Quote(text), func() bool { return strings.Contains(w.Output(), text) })
}

// Stop sends SIGTERM, and expects exit 0.
func (w *Worker) Stop() {
	w.rig.t.Helper()
	w.rig.must(w.Signal(syscall.SIGTERM))
	testenv.Eventually(w.rig.t, "the worker exits", w.Exited)
	if w.ExitCode() != 0 {
		w.rig.t.Fatalf("the worker exited with %d:\n%s", w.ExitCode(), w.Output())
	}
}

// Get returns a route's status and body. The status is 0 if there is no answer.
func (w *Worker) Get(path string) (int, string) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, w.URL+path, nil)
	w.rig.must(err)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, ""
	}
	defer func() { _ = response.Body.Close() }()
	body, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(body)
}

// Metric returns the value of a series written as /metrics writes it, or -1 if it is not there.
func (w *Worker) Metric(series string) float64 {
	_, body := w.Get("/metrics")
	for line := range strings.Lines(body) {
		if text, ok := strings.CutPrefix(line, series+" "); ok {
			value, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
			w.rig.must(err)
			return value
		}
	}
	return -1
}
