// Package web is the worker's HTTP listener: probes, metrics, the status page and the admin route.
// Routes under /internal/ serve the page of the same release, and may change in any other.
package web

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/fencepost-cdc/fencepost/internal/status"
	"github.com/fencepost-cdc/fencepost/internal/worker"
)

// Deps is what the listener serves.
type Deps struct {
	Status status.Reader
	// Health is the role of this process, and why it is not ready.
	Health  func() (worker.Role, error)
	Metrics prometheus.Gatherer
	Log     *zap.Logger
	Version string
}

type server struct {
	Deps
	guard  guard
	trend  trend
	latest latestReport
}

// Serve answers on listener until ctx ends.
func Serve(ctx context.Context, listener net.Listener, deps Deps) error {
	s := &server{Deps: deps, guard: guard{token: deps.Status.Config.HTTP.AdminToken}}
	if s.guard.token == "" && !onLoopback(listener.Addr()) {
		s.Log.Warn("the status page shows keys to anyone who can reach it; set http.admin_token", zap.Stringer("http", listener.Addr()))
	}
	errorLog, err := zap.NewStdLogAt(s.Log, zapcore.WarnLevel)
	if err != nil {
		return err
	}
	var sampling sync.WaitGroup
	defer sampling.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	sampling.Go(func() { s.trend.run(ctx, s.Status) })

	httpServer := &http.Server{
		Handler: s.routes(), ErrorLog: errorLog, MaxHeaderBytes: 64 << 10,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: time.Minute,
	}
	defer context.AfterFunc(ctx, func() { _ = httpServer.Close() })()
	if err := httpServer.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve HTTP: %w", err)
	}
	return nil
}

func (s *server) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", s.ready)
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.Metrics, promhttp.HandlerOpts{}))
	mux.HandleFunc("/admin/invalidate", s.invalidate)

	mux.HandleFunc("GET /{$}", serveIndex)
	mux.HandleFunc("GET /internal/page/{file}", serveAsset)
	mux.HandleFunc("GET /internal/summary", s.summary)
	mux.HandleFunc("GET /internal/keys", guarded(s, s.keys))
	mux.HandleFunc("POST /internal/inspect", guarded(s, s.inspect))
	return withPolicy(mux)
}

// ready is open to anyone, so it leaves the cause, which may quote hosts, roles or rows, to the log.
func (s *server) ready(w http.ResponseWriter, _ *http.Request) {
	role, err := s.Health()
	if err != nil {
		http.Error(w, string(role)+", not ready; see the log, the status page or `cdcworker status`", http.StatusServiceUnavailable)
		return
	}
	_, _ = fmt.Fprintln(w, role)
}
