package sandbox

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
)

// Worker is a `cdcworker run` process.
type Worker struct {
	*localenv.Process
	url string
}

// StartWorker starts a worker that reaches the servers at the given URLs, and waits until it leads or
// stands by. The caller ends it.
func (s *Sandbox) StartWorker(ctx context.Context, postgresURL, redisURL string) (*Worker, error) {
	addr, err := localenv.FreeAddr()
	if err != nil {
		return nil, err
	}
	env := append(settings(postgresURL, redisURL), "FENCEPOST_HTTP_LISTEN="+addr)
	process, err := localenv.StartProcess(s.cdcworker, []string{"run", "-c", s.configPath()}, env...)
	if err != nil {
		return nil, err
	}
	w := &Worker{Process: process, url: "http://" + addr}
	if err := AwaitStart(ctx, process, "the worker", w.Ready); err != nil {
		return nil, err
	}
	return w, nil
}

// AwaitStart waits until ready succeeds. If it never does, the process is ended and the error has its output.
func AwaitStart(ctx context.Context, p *localenv.Process, name string, ready func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	err := Await(ctx, name+" is ready", func() error {
		if p.Exited() {
			cancel()
		}
		return ready(ctx)
	})
	if err != nil {
		p.Kill()
		return fmt.Errorf("%w\n%s", err, p.Output())
	}
	return nil
}

// Ready returns why the worker is not ready, if it is not.
func (w *Worker) Ready(ctx context.Context) error {
	_, err := w.get(ctx, "/readyz")
	return err
}

// Leads reports whether the worker says that it is the leader.
func (w *Worker) Leads(ctx context.Context) bool {
	metrics, err := w.get(ctx, "/metrics")
	return err == nil && strings.Contains(metrics, "\nfencepost_leader 1\n")
}

func (w *Worker) get(ctx context.Context, path string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, w.url+path, nil)
	if err != nil {
		return "", err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", path, strings.TrimSpace(string(body)))
	}
	return string(body), err
}
