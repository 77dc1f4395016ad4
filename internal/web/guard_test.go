package web

import (
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestWhoMaySeeKeys(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	open, locked := r.Start(), r.Start(withToken)
	r.Exec(`INSERT INTO users VALUES ('private', 1), (repeat('é', 400), 1)`)
	r.Sync()
	for _, c := range []call{
		{method: "GET", path: "/internal/keys"},
		{method: "POST", path: "/internal/inspect", body: `{"domain": "user", "key": "private"}`},
	} {
		for _, c.host = range []string{"", "localhost:9455", "LOCALHOST", "[::1]:9455"} {
			c.expect(t, open, 200, "private")
			c.expect(t, locked, 401, "Bearer")
		}
		for _, c.host = range []string{"rebound.example:9455", "localhost.example", "127.0.0.1.example"} {
			c.expect(t, open, 403, "set http.admin_token")
		}
		c.auth = "bearer " + token
		c.expect(t, locked, 200, "private")
	}
	call{method: "GET", path: "/internal/keys"}.expect(t, open, 200, `"key":"`+strings.Repeat("é", shownKeyBytes/2)+`","cut":true`)
	call{method: "POST", path: "/internal/inspect", body: "{}", site: "cross-site"}.expect(t, open, 403, "another site")
	call{method: "POST", path: "/internal/inspect", body: `{"domain": "user", "key": "5%"}`}.expect(t, open, 400, "%25")

	// A patrol's report holds the keys that drifted.
	check(t, r.Redis.Set(t.Context(), r.Store.Ref("user", "gone-private").Name, r.Fence("user", "private").Raw, 0).Err())
	r.MustRun("repair", "patrol", "--domain", "user")
	testenv.Eventually(t, "the summary shows the drift", func() bool {
		_, body := locked.Get("/internal/summary")
		return strings.Contains(body, `"drift":1`)
	})
	for path, says := range map[string]string{
		"/": "<title>", "/healthz": "ok", "/metrics": "fencepost_leader 0", "/internal/summary": `"role":"standby"`, "/internal/page/main.js": "refresh",
	} {
		if body := (call{method: "GET", path: path, host: "worker.example"}).expect(t, locked, 200, says); strings.Contains(body, "private") {
			t.Errorf("%s shows a key without the token", path)
		}
	}
	for _, path := range []string{"/other", "/internal/page/", "/internal/page/index.html"} {
		call{method: "GET", path: path}.expect(t, open, 404, "not found")
	}
}

func TestCausesNeedTheToken(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	w := r.Start(withToken)
	call{method: "GET", path: "/readyz"}.expect(t, w, 200, "leading")
	r.RedisServer.Kill()
	cause, summary := r.RedisServer.Addr(), call{method: "GET", path: "/internal/summary", auth: "Bearer " + token}
	testenv.Eventually(t, "the summary names the cause", func() bool {
		body := summary.expect(t, w, 200, "")
		return strings.Contains(body, cause) && strings.Contains(body, "This worker is not ready")
	})
	summary.auth = ""
	if body := summary.expect(t, w, 200, "Redis cannot be read") + (call{method: "GET", path: "/readyz"}).expect(t, w, 503, "not ready"); strings.Contains(body, cause) {
		t.Errorf("the cause is shown without the token: %s", body)
	}
	call{method: "GET", path: "/healthz"}.expect(t, w, 200, "ok")
}
