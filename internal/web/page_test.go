//go:build extras

package web

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestPageOfABusyDeployment(t *testing.T) {
	r := newRig(t)
	w := r.Start()
	r.Exec(`INSERT INTO rooms SELECT generate_series(1, 2000), 1;
		INSERT INTO users SELECT 'user' || n, 1 FROM generate_series(1, 600) n;
		INSERT INTO members SELECT n / 3, n, 1 FROM generate_series(1, 1200) n`)
	r.Sync()
	// Fences of rows that do not exist are drift for the patrol to find.
	for round, drift := range []int{0, 0, 3, 0, 1, 0} {
		for i := range drift {
			check(t, r.Redis.Set(t.Context(), r.Store.Ref("room", fmt.Sprint(-10*round-i)).Name, r.Fence("room", "1").Raw, 0).Err())
		}
		r.MustRun("repair", "patrol")
	}
	b := openTab(t, w.URL)
	b.await("health", "Healthy", fmt.Sprintf("(pid %d)", w.PID()))
	b.await("domains", "room public.rooms open", "2,000", "no version column")
	b.await("figures", "Retained WAL", "0 overdue", "0 parked")
	b.await("overdue", "None")
	testenv.Eventually(t, "two patrols stand out", func() bool { return b.eval(`document.querySelectorAll(".bars .degraded").length`) == "2" })

	load := 3 * time.Second
	if os.Getenv("FENCEPOST_TEST_SCREENSHOTS") != "" {
		load = time.Minute // fills the plots
	}
	start, n := time.Now(), 0
	testenv.Eventually(t, "the throughput rises", func() bool {
		r.Exec(`UPDATE rooms SET version = version + 1 WHERE id = 7`)
		return b.eval(`parseFloat(document.querySelector("#plot-throughput output").textContent) > 0`) == "true"
	})
	for ; time.Since(start) < load; n++ {
		r.Exec(`UPDATE rooms SET version = version + 1 WHERE id % 97 = $1 AND id < 600 + 25 * $2::int`, n%97, n/8%50)
		r.Exec(`UPDATE members SET version = version + 1 WHERE user_id = $1`, n+1)
		r.Exec(`UPDATE users SET version = version + 1 WHERE name = $1`, fmt.Sprint("user", n+1))
		time.Sleep(100 * time.Millisecond)
	}
	if lines := b.eval(`[...document.querySelectorAll(".plot .line")].filter((line) => line.getBBox().width > 0).length`); lines != "3" {
		t.Errorf("%s plots have a line", lines)
	}
	r.Exec(`INSERT INTO members VALUES (7, 5000, 1); DELETE FROM users WHERE name = 'user599'`)
	b.await("recent", "insert member 7:5000 1", "delete user user599")
	b.submit("#inspect", "#key", "7")
	b.await("inspection", "invalid key for domain member")
	b.submit("#inspect", "#key", "07:5000")
	b.await("inspection", "member:7:5000", "Relation equal", "Row version 1")
	b.checkLayouts("busy")

	w.Stop()
	b.await("health", "This worker does not answer", "What follows is from")
}

func TestPageKeepsHostileKeysAsTextBehindTheToken(t *testing.T) {
	r := newRig(t)
	w := r.Start(withToken, "FENCEPOST_FENCE_LEASE=1s")
	hostile := []string{`<img src=x onerror="document.title='run'">`, `</td></table><script>document.title='run'</script>`, `"'&amp;${1}`}
	for _, name := range append(hostile, "a\u202eb\nc:d%", strings.Repeat("W", 1500)) {
		r.Exec(`INSERT INTO users VALUES ($1, 9007199254740993)`, name)
	}
	r.Exec(`INSERT INTO fencepost.gaps VALUES ('fencepost', '0/A', '0/B', $1)`, hostile[1])
	r.Sync()
	coordinator, err := fence.Connect(t.Context(), r.Pool, r.Redis, fence.Options{Timeout: time.Minute})
	check(t, err)
	defer coordinator.Close()
	tx, err := r.Pool.Begin(t.Context())
	check(t, err)
	defer func() { _ = tx.Rollback(t.Context()) }()
	_, err = coordinator.Begin(tx).Reserve(t.Context(), fence.KeyOf("user", hostile[0]))
	check(t, err)

	b := openTab(t, w.URL)
	b.await("health", "Needs attention", "past their lease")
	b.await("locked", "Keys are hidden")
	b.submit("#unlock", "#token", "s3cret-wrong")
	b.await("refusal", "not this worker's")
	if html := b.eval(`document.body.outerHTML`); strings.Contains(html, "document.title") {
		t.Errorf("a key is in the page without the token: %s", html)
	}
	b.checkLayouts("locked")

	b.submit("#unlock", "#token", token)
	b.await("recent", append(hostile, `a\u{202e}b\u{a}c%3Ad%25`, "WWW…", "9007199254740993")...)
	b.await("overdue", hostile[0], "9007199254740994")
	b.await("gaps", hostile[1])
	b.eval(`[...document.querySelectorAll("#recent button")].find((key) => key.textContent.includes("202e")).click()`)
	b.await("inspection", "Relation equal", "Row version 9007199254740993")
	_, err = b.find("#domain").Eval(`() => this.value = "room"`)
	check(t, err)
	b.submit("#inspect", "#key", "<img src=x>")
	b.await("inspection", "invalid key")
	b.eval(`document.querySelector("#overdue button").click()`)
	b.await("inspection", hostile[0], "pending_ahead_db")
	b.checkLayouts("hostile")
	if traces := b.eval(`document.querySelectorAll("main img, main script").length + localStorage.length + sessionStorage.length + document.cookie.length`); traces != "0" {
		t.Errorf("%s elements made from keys, or stored values", traces)
	}

	r.RedisServer.Kill()
	b.await("health", "Changes are not flowing", "Redis cannot be read")
	b.await("domains", "room public.rooms open")
	b.checkLayouts("outage")
}
