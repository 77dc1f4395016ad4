package faults

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func (s *site) awaitRole(w *rig.Worker, role string) {
	s.t.Helper()
	s.await("the worker is ready and "+role, func() bool {
		_, body := w.Get("/readyz")
		return strings.TrimSpace(body) == role
	})
}

func TestStandbysTakeOver(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 2})
	leader := s.Start()
	stop := s.load()
	for range 3 {
		standby := s.Launch()
		s.awaitRole(standby, "standby")
		s.awaitFlow()
		leader.Kill()
		killed := time.Now()
		s.awaitRole(standby, "leading")
		t.Logf("ready %s after SIGKILL", time.Since(killed).Round(time.Millisecond))
		leader = standby
	}
	stop()
	s.expectExact()
	s.expectNoReset()
}

func TestStandbysTakeOverWhenPolling(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 2, Config: "outbox: {mode: poll, poll_interval: 100ms}"})
	leader := s.Start()
	standby := s.Start()
	stop := s.load()
	s.await("events arrive", func() bool { return len(s.Events()) > 10 })
	s.must(leader.Signal(syscall.SIGSTOP))
	s.awaitRole(standby, "leading")
	s.must(leader.Signal(syscall.SIGCONT))
	leader.AwaitLog("standing by")
	stop()
	s.awaitSQL(`SELECT bool_and(delivered_at IS NOT NULL) FROM fencepost.outbox`)
	s.expectEvents(s.committed())
}

// G3: the checkpoint shuts out a deposed leader, even one with a batch already on the wire.
func TestFrozenLeaderWakes(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 2})
	proxy := testenv.Proxy(t, s.RedisServer.Addr())
	frozen := s.Start("FENCEPOST_REDIS_URL=" + proxy.URL(s.RedisURL))
	standby := s.Start()
	stop := s.load()
	s.awaitFlow()

	proxy.HoldRequests()
	s.await("a batch is held", func() bool { return s.walEnd() > s.applied()+8192 && proxy.Intercepted() > 0 })
	s.must(frozen.Signal(syscall.SIGSTOP))
	stopped := time.Now()
	s.awaitRole(standby, "leading")
	t.Logf("ready %s after SIGSTOP", time.Since(stopped).Round(time.Millisecond))
	s.awaitFlow()

	s.must(proxy.Restore())
	s.must(frozen.Signal(syscall.SIGCONT))
	s.awaitRole(frozen, "standby")
	s.awaitFlow()
	stop()
	s.expectExact()
	s.expectNoReset()
}

// A connection that stays open and silent must not keep the lead, nor the worker from coming back.
func TestLeaderCutOffFromPostgres(t *testing.T) {
	t.Parallel()
	s, server := newPrivateSite(t, nil, rig.Options{})
	proxy := testenv.Proxy(t, server.Addr())
	cutOff := s.Start("FENCEPOST_POSTGRES_URL=" + proxy.URL(s.PostgresURL))
	standby := s.Start()
	stop := s.load()
	s.awaitFlow()
	proxy.Blackhole()
	s.awaitRole(standby, "leading")
	s.awaitUnready(cutOff, "")
	s.must(proxy.Restore())
	s.awaitRole(cutOff, "standby")
	stop()
	s.expectExact()
	s.expectNoReset()
}

func TestSIGTERMDrainsAndAcknowledges(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 3})
	w := s.Start()
	stop := s.load()
	s.awaitFlow()
	s.stop(w)
	shards, err := s.Store.Progress(t.Context())
	s.must(err)
	for shard, p := range shards {
		if confirmed := s.confirmed(); p.Position.LSN != confirmed {
			t.Errorf("shard %d stands at %s, and the slot at %s", shard, p.Position, confirmed)
		}
	}
	s.Start()
	stop()
	s.expectExact()
	s.expectNoReset()
}

func TestSecondSignalStopsAtOnce(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{})
	proxy := testenv.Proxy(t, s.RedisServer.Addr())
	w := s.Start("FENCEPOST_REDIS_URL=" + proxy.URL(s.RedisURL))
	// The batch lands but its reply does not, so the drain cannot end.
	before := s.applied()
	proxy.HoldReplies()
	s.round()
	s.await("a batch is unanswered", func() bool { return s.applied() > before && proxy.Intercepted() > 0 })
	s.must(w.Signal(syscall.SIGTERM))
	s.must(w.Signal(syscall.SIGINT))
	s.await("the worker exits", w.Exited)
	if w.ExitCode() != 1 || !strings.Contains(w.Output(), "second signal") {
		t.Fatalf("exit %d:\n%s", w.ExitCode(), w.Output())
	}
	s.Start()
	s.expectExact()
}

func TestSeveralFirstStartsAtOnce(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 2})
	workers := []*rig.Worker{s.Launch(), s.Launch(), s.Launch()}
	leaders := 0.0
	for _, w := range workers {
		w.AwaitReady()
		leaders += w.Metric("fencepost_leader")
	}
	if epoch := testenv.Value[int](t, s.Pool, `SELECT epoch FROM fencepost.deployments`); leaders != 1 || epoch != 1 {
		t.Fatalf("%v leaders in epoch %d", leaders, epoch)
	}
	s.round()
	s.expectExact()
	s.expectNoReset()
}

func TestForeignConsumerOnTheSlot(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{})
	s.stop(s.Start())
	conn, err := decoder.Connect(t.Context(), s.PostgresURL, time.Minute)
	s.must(err)
	defer conn.Close()
	stream, err := conn.Stream(t.Context(), s.Pool, s.Slot, 0, "fencepost")
	s.must(err)

	w := s.Launch()
	s.awaitUnready(w, "the slot is in use")
	s.round()
	// It also acknowledges what Redis never got. The trailing slot still has that.
	end := s.walEnd()
	for acked := false; !acked; {
		msg, err := stream.Next()
		s.must(err)
		if acked = msg.At.LSN >= end; acked {
			stream.Ack(msg.At.LSN)
		}
		s.Exec(`SELECT pg_current_xact_id()`)
	}
	stream.Close()
	w.AwaitReady()
	s.expectExact()
	s.expectReset()
}
