package faults

import (
	"context"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// outage makes Redis refuse writes without losing any, and returns what ends that.
type outage func(s *site) (end func())

var outages = map[string]outage{
	"down": func(s *site) func() {
		s.must(s.Redis.ConfigSet(s.t.Context(), "save", "3600 1").Err())
		s.must(s.RedisServer.Stop(s.t.Context()))
		return func() { s.must(s.RedisServer.Start(s.t.Context())) }
	},
	"frozen": func(s *site) func() {
		s.must(s.RedisServer.Freeze())
		return func() { s.must(s.RedisServer.Thaw()) }
	},
	"full": func(s *site) func() {
		s.must(s.Redis.ConfigSet(s.t.Context(), "maxmemory", "1").Err())
		return func() { s.must(s.Redis.ConfigSet(s.t.Context(), "maxmemory", "0").Err()) }
	},
	"read-only": func(s *site) func() {
		// A frozen primary never sends anything that would replace the data.
		primary := testenv.Redis(s.t)
		s.must(primary.Freeze())
		host, port, err := net.SplitHostPort(primary.Addr())
		s.must(err)
		s.must(s.Redis.Do(s.t.Context(), "replicaof", host, port).Err())
		return func() { s.must(s.Redis.Do(s.t.Context(), "replicaof", "no", "one").Err()) }
	},
}

// restart is G5: a fast shutdown must end while the worker runs.
func (s *site) restart(server *localenv.Postgres) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), time.Minute)
	defer cancel()
	s.must(server.Restart(ctx))
	s.Pool.Reset()
}

func TestRedisOutages(t *testing.T) {
	t.Parallel()
	for name, begin := range outages {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, server := newPrivateSite(t, nil, rig.Options{Shards: 2, Config: roomsConfig + noReplay})
			w := s.Start()
			s.round()
			s.settle()

			end := begin(s)
			from := s.walEnd()
			s.round()
			s.restart(server)
			s.round()
			s.awaitUnready(w, "")
			if confirmed := s.confirmed(); confirmed > from {
				t.Fatalf("acknowledged %s, past %s, which Redis does not hold", confirmed, from)
			}
			if status, _ := w.Get("/healthz"); status != http.StatusOK {
				t.Errorf("/healthz answers %d", status)
			}

			end()
			w.AwaitReady()
			s.round()
			s.settle()
			s.expectExact()
		})
	}
}

func TestScriptsAreFlushed(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 3})
	s.Start()
	stop := s.load()
	for range 5 {
		s.must(s.Redis.ScriptFlush(t.Context()).Err())
		s.awaitFlow()
	}
	stop()
	s.expectExact()
	s.expectNoReset()
}
