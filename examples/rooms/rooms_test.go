package main

import (
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

const owner, guest = 1, 2

// Each scenario has a room of its own. It writes on one node, and reads on another that has cached the old answer.
func TestTwoNodes(t *testing.T) {
	r, worker, a, b := deploy(t)
	t.Run("the feed ends at the next delivery after a kick", func(t *testing.T) { testFeed(t, a, b) })
	t.Run("plain SQL reaches the caches (G2)", func(t *testing.T) { testPlainSQL(t, r, a, b) })
	t.Run("playback", func(t *testing.T) { testPlayback(t, a, b) })
	t.Run("bad requests", func(t *testing.T) { testBadRequests(t, a) })

	// With no worker, only the fences can make these pass (G1).
	worker.Stop()
	t.Run("kick", func(t *testing.T) { testKick(t, r, a, b) })
	t.Run("ban", func(t *testing.T) { testBan(t, a, b) })
	t.Run("room defaults", func(t *testing.T) { testDefaults(t, a, b) })
	t.Run("room list", func(t *testing.T) { testRoomList(t, a, b) })
}

// furnish creates a room that the guest has joined, and has b cache the guest's access.
func furnish(t *testing.T, a, b node, room string) {
	t.Helper()
	a.expect(t, owner, "POST "+room+` {"name": "Films", "default_permissions": ["view", "chat"]}`, "204")
	b.expect(t, guest, "GET "+room, "403")
	a.expect(t, guest, "POST "+room+"/members", "204")
	b.expect(t, guest, "GET "+room+"/permissions", `200 ["chat","view"]`)
}

func testFeed(t *testing.T, a, b node) {
	furnish(t, a, b, "/rooms/1")
	guests, owners := b.listen(t, guest, "/rooms/1/feed"), b.listen(t, owner, "/rooms/1/feed")
	hears := func(next func() string, want string) {
		t.Helper()
		if got := next(); got != want {
			t.Fatalf("the feed gave %q, want %q", got, want)
		}
	}
	a.expect(t, owner, `POST /rooms/1/messages {"text": "two\nlines"}`, "204")
	hears(guests, `event: message data: {"from": 1, "text": "two\nlines"}`)
	hears(owners, `event: message data: {"from": 1, "text": "two\nlines"}`)

	a.expect(t, owner, "DELETE /rooms/1/members/2", "204")
	a.expect(t, owner, `POST /rooms/1/messages {"text": "secret"}`, "204")
	hears(owners, `event: message data: {"from": 1, "text": "secret"}`)
	hears(guests, "event: revoked data: {}")
	hears(guests, "")
}

func testPlainSQL(t *testing.T, r *rig.Rig, a, b node) {
	furnish(t, a, b, "/rooms/2")
	b.expect(t, guest, "GET /rooms/2/playlists", "200 []")
	b.expect(t, guest, "GET /rooms/2/playlists/a:b", "200 []")
	a.expect(t, owner, `POST /rooms/2/playlists/a:b {"title": "Intro", "url": "intro.webm"}`, "204")
	b.expect(t, guest, "GET /rooms/2/playlists", `200 ["a:b"]`)
	b.expect(t, guest, "GET /rooms/2/playlists/a:b", `200 [{"title":"Intro","url":"intro.webm"}]`)
	a.expect(t, owner, "DELETE /rooms/2/playlists/a:b", "204")
	b.expect(t, guest, "GET /rooms/2/playlists", "200 []")
	b.expect(t, guest, "GET /rooms/2/playlists/a:b", "200 []")

	r.Exec(`INSERT INTO bans VALUES (2, $1)`, guest)
	r.Sync()
	b.expect(t, guest, "GET /rooms/2", "403")
}

func testPlayback(t *testing.T, a, b node) {
	furnish(t, a, b, "/rooms/3")
	b.expect(t, guest, "GET /rooms/3/playback", "404")
	feed := b.listen(t, guest, "/rooms/3/feed")
	for _, state := range []string{`{"url":"intro.webm","seconds":0,"playing":true}`, `{"url":"intro.webm","seconds":9,"playing":false}`} {
		a.expect(t, guest, "PUT /rooms/3/playback "+state, "403")
		a.expect(t, owner, "PUT /rooms/3/playback "+state, "204")
		if got := feed(); !strings.HasPrefix(got, "event: playback") {
			t.Fatalf("the feed gave %q", got)
		}
		testenv.Eventually(t, "the other node has the state", func() bool { return b.answer(t, guest, "GET /rooms/3/playback") == "200 "+state })
	}
}

func testBadRequests(t *testing.T, a node) {
	furnish(t, a, a, "/rooms/4")
	for line, want := range map[string]string{
		"GET /rooms/four": "400 bad request: the room must be a number",
		`POST /rooms/4 {"name": "Again", "default_permissions": []}`: "409",
		`PUT /rooms/4 {"title": "Films"}`:                            "400 bad request: the JSON body",
		`PUT /rooms/4/members/2 ["fly"]`:                             "400 bad request: permissions must be",
		`PUT /rooms/4/members/9 ["play"]`:                            "404",
		"POST /rooms/4/members":                                      "409",
		"POST /rooms/404/members":                                    "404",
		"GET /rooms/4/playlists/%00":                                 "400",
	} {
		a.expect(t, owner, line, want)
	}
}

func testKick(t *testing.T, r *rig.Rig, a, b node) {
	furnish(t, a, b, "/rooms/5")
	// With the worker down nothing reports this, which shows that b answers from its cache.
	r.Exec(`UPDATE members SET permissions = '{play}' WHERE room_id = 5 AND user_id = $1`, guest)
	b.expect(t, guest, "GET /rooms/5/permissions", `200 ["chat","view"]`)
	// A cached denial is confirmed, though.
	b.expect(t, guest, `PUT /rooms/5/playback {"url": "intro.webm"}`, "204")

	b.expect(t, guest, "DELETE /rooms/5/members/1", "403")
	a.expect(t, owner, "DELETE /rooms/5/members/2", "204")
	b.expect(t, guest, "GET /rooms/5", "403")
	a.expect(t, guest, "POST /rooms/5/members", "204")
	b.expect(t, guest, "GET /rooms/5/permissions", `200 ["chat","view"]`)
}

func testBan(t *testing.T, a, b node) {
	furnish(t, a, b, "/rooms/6")
	a.expect(t, owner, "PUT /rooms/6/bans/2", "204")
	b.expect(t, guest, "GET /rooms/6", "403")
	b.expect(t, guest, "POST /rooms/6/members", "403 forbidden: you are banned")
	a.expect(t, owner, "DELETE /rooms/6/bans/2", "204")
	b.expect(t, guest, "POST /rooms/6/members", "204")
	a.expect(t, guest, "GET /rooms/6", "200")
}

func testDefaults(t *testing.T, a, b node) {
	furnish(t, a, b, "/rooms/7")
	b.expect(t, guest, "GET /rooms/7", `200 {"id":7,"name":"Films"`)
	a.expect(t, owner, `PUT /rooms/7 {"name": "Silent films", "default_permissions": ["view"]}`, "204")
	b.expect(t, guest, `POST /rooms/7/messages {"text": "hello"}`, "403 forbidden: you lack the chat permission")
	b.expect(t, guest, "GET /rooms/7", `200 {"id":7,"name":"Silent films","default_permissions":["view"]}`)
	a.expect(t, owner, `PUT /rooms/7/members/2 ["chat"]`, "204")
	b.expect(t, guest, "GET /rooms/7/permissions", `200 ["chat","view"]`)
}

func testRoomList(t *testing.T, a, b node) {
	const user = 3
	b.expect(t, user, "GET /rooms", "200 []")
	a.expect(t, user, `POST /rooms/8 {"name": "Mine", "default_permissions": []}`, "204")
	a.expect(t, owner, `POST /rooms/9 {"name": "Theirs", "default_permissions": ["view"]}`, "204")
	a.expect(t, user, "POST /rooms/9/members", "204")
	b.expect(t, user, "GET /rooms", `200 [{"id":8,"name":"Mine","default_permissions":[]},{"id":9,"name":"Theirs","default_permissions":["view"]}]`)
	a.expect(t, owner, "DELETE /rooms/9/members/3", "204")
	a.expect(t, user, `PUT /rooms/8 {"name": "Renamed", "default_permissions": []}`, "204")
	b.expect(t, user, "GET /rooms", `200 [{"id":8,"name":"Renamed","default_permissions":[]}]`)
}
