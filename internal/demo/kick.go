package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/sandbox"
)

// request is one call of examples/rooms, and the status that it must get.
type request struct {
	node, user, does   string
	method, path, body string
	want               int
}

func (s *stage) kick(ctx context.Context) error {
	nodes := map[string]string{}
	for _, name := range []string{"A", "B"} {
		addr, err := s.startNode(ctx)
		if err != nil {
			return err
		}
		nodes[name] = addr
	}
	s.worker.Kill()
	s.say("%s runs as node A (%s) and node B (%s). The worker is killed, so no invalidation can help.", example, nodes["A"], nodes["B"])
	for _, r := range []request{
		{"A", "1", "creates room 2", http.MethodPost, "/rooms/2", `{"name": "Films", "default_permissions": ["view"]}`, http.StatusNoContent},
		{"A", "2", "joins", http.MethodPost, "/rooms/2/members", "", http.StatusNoContent},
		{"B", "2", "looks in, and B caches the permission", http.MethodGet, "/rooms/2", "", http.StatusOK},
		{"A", "1", "kicks user 2", http.MethodDelete, "/rooms/2/members/2", "", http.StatusNoContent},
		{"B", "2", "makes the very next request", http.MethodGet, "/rooms/2", "", http.StatusForbidden},
	} {
		if err := s.send(ctx, nodes[r.node], r); err != nil {
			return err
		}
	}
	return nil
}

func (s *stage) startNode(ctx context.Context) (addr string, err error) {
	if addr, err = localenv.FreeAddr(); err != nil {
		return "", err
	}
	process, err := localenv.StartProcess(s.roomsProgram, []string{"-listen", addr}, "DATABASE_URL="+s.PostgresURL(), "REDIS_URL="+s.Redis.URL())
	if err != nil {
		return "", err
	}
	s.OnClose(process.Kill)
	return addr, sandbox.AwaitStart(ctx, process, example, func(ctx context.Context) error {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

func (s *stage) send(ctx context.Context, addr string, r request) error {
	call, err := http.NewRequestWithContext(ctx, r.method, "http://"+addr+r.path, strings.NewReader(r.body))
	if err != nil {
		return err
	}
	call.Header.Set("X-User", r.user)
	response, err := http.DefaultClient.Do(call)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	s.say("On %s, user %s %s: %s", r.node, r.user, r.does, strings.TrimSpace(fmt.Sprintf("%d %s", response.StatusCode, body)))
	if err == nil && response.StatusCode != r.want {
		err = fmt.Errorf("%s %s should have got status %d", r.method, r.path, r.want)
	}
	return err
}
