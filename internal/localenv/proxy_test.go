package localenv_test

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestProxyFaults(t *testing.T) {
	for name, tc := range map[string]struct {
		inject            func(*localenv.Proxy)
		arrives, survives bool
	}{
		"blackhole":     {inject: (*localenv.Proxy).Blackhole, survives: true},
		"hold requests": {inject: (*localenv.Proxy).HoldRequests, survives: true},
		"hold replies":  {inject: (*localenv.Proxy).HoldReplies, arrives: true, survives: true},
		"drop requests": {inject: (*localenv.Proxy).DropRequests},
		"drop replies":  {inject: (*localenv.Proxy).DropReplies, arrives: true},
	} {
		t.Run(name, func(t *testing.T) {
			server := testenv.Redis(t)
			proxy := testenv.Proxy(t, server.Addr())
			tc.inject(proxy)
			conn := increment(t, proxy)
			testenv.Eventually(t, "the fault to bite", func() bool { return proxy.Intercepted() > 0 })
			if arrived := testenv.RedisClient(t, server).Exists(t.Context(), "n").Val() == 1; arrived != tc.arrives {
				t.Errorf("request arrived: %v", arrived)
			}
			must(t, proxy.Restore())
			if answered(conn) != tc.survives {
				t.Errorf("want an answer after Restore: %v", tc.survives)
			}
			if !answered(increment(t, proxy)) {
				t.Error("a new connection got no answer")
			}
		})
	}
}

func TestProxyCutClosesAndRefuses(t *testing.T) {
	proxy := testenv.Proxy(t, testenv.Redis(t).Addr())
	conn := increment(t, proxy)
	if !answered(conn) {
		t.Fatal("no answer before the cut")
	}
	proxy.Cut()
	if _, err := io.ReadAll(conn); err != nil {
		t.Errorf("the connection stayed open: %v", err)
	}
	if _, err := net.Dial("tcp", proxy.Addr()); err == nil {
		t.Error("a cut proxy accepted a connection")
	}
	must(t, proxy.Restore())
	if !answered(increment(t, proxy)) {
		t.Error("no answer after Restore")
	}
}

func increment(t *testing.T, proxy *localenv.Proxy) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", proxy.Addr())
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(conn, "INCR n\r\n")
	must(t, err)
	return conn
}

func answered(conn net.Conn) bool {
	_, err := io.ReadFull(conn, make([]byte, len(":1\r\n")))
	return err == nil
}
