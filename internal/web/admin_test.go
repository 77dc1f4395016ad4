package web

import (
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func admin(body string) call {
	return call{method: "POST", path: "/admin/invalidate", body: body, auth: "Bearer " + token}
}

func awaitLogged(t *testing.T, w *rig.Worker, message string, times int) {
	t.Helper()
	testenv.Eventually(t, "each request is logged as "+message, func() bool { return strings.Count(w.Output(), `"`+message+`"`) == times })
	if strings.Contains(w.Output(), "s3cret") {
		t.Error("the log holds a token")
	}
}

func TestAdminInvalidatesAKeyADomainAndAPattern(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	w := r.Start(withToken, "FENCEPOST_LOG_LEVEL=error")
	const big = "9007199254740993"
	r.Exec(`INSERT INTO rooms VALUES (7, 1), (` + big + `, 1)`)
	r.Sync()
	check(t, r.Redis.MSet(t.Context(), "org:1:a", "x", "org:1:b", "x", "org:2:a", "x").Err())
	seven, other := r.Fence("room", "7").Generation, r.Fence("room", big).Generation

	admin(`{"domain": "room", "key": ["7"], "dry_run": true}`).expect(t, w, 200, `"dry_run":true`)
	admin(`{"domain": "room", "key": [`+big+`], "reason": "ticket 12"}`).expect(t, w, 200, `"key":"`+big+`"`)
	if r.Fence("room", "7").Generation != seven || r.Fence("room", big).Generation == other {
		t.Error("want a new generation for the one key alone")
	}
	admin(`{"domain": "room"}`).expect(t, w, 200, `"scope":"domain"`)
	if r.Fence("room", "7").Generation == seven {
		t.Error("the domain's other key kept its generation")
	}
	admin(`{"matching": "org:1:*"}`).expect(t, w, 200, `"deleted":2`)
	if left := r.Redis.Keys(t.Context(), "org:*").Val(); len(left) != 1 || left[0] != "org:2:a" {
		t.Errorf("left %v", left)
	}
	awaitLogged(t, w, "admin request", 4)
	w.AwaitLog("ticket 12")

	r.RedisServer.Kill()
	admin(`{"domain": "room"}`).expect(t, w, 503, "redis")
	awaitLogged(t, w, "admin request failed", 1)
}

func TestAdminRefusalsChangeNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	w := r.Start(withToken, "FENCEPOST_LOG_LEVEL=error")
	before := len(r.Invalidations())
	const path, whole = "/admin/invalidate", `{"domain": "room"}`
	cases := []struct {
		call
		code int
		says string
	}{
		{call{method: "POST", path: path, body: whole}, 401, "Authorization: Bearer"},
		{call{method: "POST", path: path, body: whole, auth: "Bearer"}, 401, "http.admin_token"},
		{call{method: "POST", path: path, body: whole, auth: "Bearer s3cret"}, 401, "not this worker's"},
		{call{method: "POST", path: path, body: whole, auth: "Bearer " + token + "x"}, 401, "not this worker's"},
		{call{method: "POST", path: path, body: whole, auth: token}, 401, "Bearer"},
		{call{method: "POST", path: path + "?token=s3cret", body: whole}, 401, "Bearer"},
		{call{method: "GET", path: path, auth: "Bearer " + token}, 405, "POST"},
		{call{method: "POST", path: path + "?dry_run=true", body: whole, auth: "Bearer " + token}, 400, "query string"},
		{admin(``), 400, "JSON object"},
		{admin(`{}`), 400, "name either"},
		{admin(whole + whole), 400, "more follows"},
		{admin(`{"domain": "room", "keys": ["7"]}`), 400, "unknown field"},
		{admin(`{"domain": "room", "key": []}`), 400, "one part per key column"},
		{admin(`{"domain": "room", "key": null}`), 400, "one part per key column"},
		{admin(`{"domain": "room", "key": "7"}`), 400, "must be a list"},
		{admin(`{"domain": "room", "key": [null]}`), 400, "neither a string"},
		{admin(`{"domain": "room", "key": ["seven"]}`), 400, "invalid key"},
		{admin(`{"domain": "rooom"}`), 400, "unknown domain"},
		{admin(`{"domain": "room", "matching": "a*"}`), 400, "name either"},
		{admin(`{"reason": "` + strings.Repeat("x", maxBody) + `"}`), 413, "128 KiB"},
	}
	for _, c := range cases {
		c.expect(t, w, c.code, c.says)
	}
	awaitLogged(t, w, "admin request refused", len(cases))

	off := r.Start()
	admin(whole).expect(t, off, 404, "set http.admin_token")
	call{method: "POST", path: path, body: whole, auth: "Bearer "}.expect(t, off, 404, "is off")
	awaitLogged(t, off, "admin request refused", 2)
	if after := len(r.Invalidations()); after != before {
		t.Errorf("refused requests published %d entries", after-before)
	}
}
