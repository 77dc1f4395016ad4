package web

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const (
	token     = "s3cret-tökén"
	withToken = "FENCEPOST_HTTP_ADMIN_TOKEN=" + token
)

func newRig(t *testing.T) *rig.Rig {
	return rig.New(t, rig.Options{
		Schema: `CREATE TABLE rooms (id bigint PRIMARY KEY, version bigint NOT NULL);
			CREATE TABLE users (name text PRIMARY KEY, version bigint NOT NULL);
			CREATE TABLE members (room_id int, user_id int, version int NOT NULL, PRIMARY KEY (room_id, user_id))`,
		Config: `domains:
  - {name: room, table: rooms, key: [id], version: version}
  - {name: user, table: users, key: [name], version: version}
  - {name: member, table: members, key: [room_id, user_id], version: version}
  - {name: user_rooms, table: members, key: [user_id]}`,
		Shards: 2,
	})
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// call is a request to a worker. Host changes only the header.
type call struct{ method, path, body, auth, host, site string }

func (c call) expect(t *testing.T, w *rig.Worker, code int, says string) string {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), c.method, w.URL+c.path, strings.NewReader(c.body))
	check(t, err)
	request.Close, request.Host = true, c.host
	for name, value := range map[string]string{"Authorization": c.auth, "Sec-Fetch-Site": c.site} {
		if value != "" {
			request.Header.Set(name, value)
		}
	}
	response, err := http.DefaultClient.Do(request)
	check(t, err)
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	check(t, err)
	if response.StatusCode != code || !strings.Contains(string(body), says) {
		t.Errorf("%.200v: want %d and %q, got %d and %.400s", c, code, says, response.StatusCode, body)
	}
	if response.Header.Get("Content-Security-Policy") != policy {
		t.Errorf("%s is served without the policy", c.path)
	}
	return string(body)
}
