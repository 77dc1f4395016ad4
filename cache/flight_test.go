package cache_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fencepost-cdc/fencepost/cache"
	ct "github.com/fencepost-cdc/fencepost/internal/client/clienttest"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// join starts readers of a room, and returns once each has missed. wait returns what they read.
func join(t *testing.T, n *ct.Node, id int64, readers int) (wait func() []string) {
	t.Helper()
	const missed = "cache_db_fallback_total{domain=room,reason=miss}"
	before, names := n.Metric(missed), make([]string, readers)
	var group errgroup.Group
	for i := range readers {
		group.Go(func() (err error) {
			names[i], err = n.Rooms.Get(t.Context(), id)
			return err
		})
	}
	testenv.Eventually(t, "the readers wait for the load", func() bool {
		return n.Metric(missed) == before+float64(readers) && cache.Waiters(n.Rooms) == readers+1
	})
	return func() []string {
		t.Helper()
		ct.Must(t, group.Wait())
		return slices.Compact(names)
	}
}

func TestStampedeSharesOneLoadThatNoSingleCallerCancels(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	n.Warm(2, "old")
	n.Loads.Store(0)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	finish := n.SlowGet(ctx, 1)
	wait := join(t, n, 1, 30)
	cancel()
	testenv.Eventually(t, "the first caller has left", func() bool { return cache.Waiters(n.Rooms) == 30 })
	_, err := finish()
	ct.Is(t, err, context.Canceled)
	ct.Equal(t, "what the others read", fmt.Sprint(wait()), "[old]")
	ct.Equal(t, "loads", n.Loads.Load(), 1)
}

func TestG1LateCallersDoNotShareALoadFromBeforeAWrite(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	n.Warm(2, "old")
	finish := n.SlowGet(t.Context(), 1)
	_, w := s.Node().Open(1, "new")
	ct.Must(t, w.Commit(t.Context()))
	wait := join(t, n, 1, 10)
	_, err := finish()
	ct.Must(t, err)
	ct.Equal(t, "what the late callers read", fmt.Sprint(wait()), "[new]")
}

func TestLoaderFailuresReachTheCallerAndAreNotCached(t *testing.T) {
	s := ct.Plain(t)
	n := s.Node()
	broken, entered, stopped := errors.New("broken"), make(chan struct{}), make(chan struct{})
	var healthy atomic.Bool
	load := func(ctx context.Context, key string) (string, int64, error) {
		switch {
		case healthy.Load():
			return "fine", 0, nil
		case key == "panic":
			panic("boom")
		case key == "abandoned":
			close(entered)
			defer close(stopped)
			fallthrough
		case key == "slow":
			<-ctx.Done()
			return "", 0, ctx.Err()
		}
		return "", 0, broken
	}
	reports := newCache(t, n, cache.Options[string, string]{Domain: "report", Load: load, LoadTimeout: time.Hour})
	hurried := newCache(t, n, cache.Options[string, string]{Domain: "report", Name: "hurried", Load: load, LoadTimeout: time.Millisecond})

	_, err := reports.Get(t.Context(), "error")
	ct.Is(t, err, broken)
	_, err = hurried.Get(t.Context(), "slow")
	ct.Is(t, err, context.DeadlineExceeded)
	func() {
		defer func() {
			ct.Equal(t, "the panic names its cause", strings.Contains(fmt.Sprint(recover()), "boom"), true)
		}()
		_, _ = reports.Get(t.Context(), "panic")
	}()
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		<-entered
		cancel()
	}()
	_, err = reports.Get(ctx, "abandoned")
	ct.Is(t, err, context.Canceled)
	<-stopped

	healthy.Store(true)
	for _, key := range []string{"error", "panic", "abandoned"} {
		reads(t, reports, key, "fine")
	}
}
