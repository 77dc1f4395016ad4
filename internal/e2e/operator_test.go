package e2e

import (
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/rig"
)

func TestNaturalMistakesOfAnOperator(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Options{Schema: `CREATE TABLE members (room int, name text, PRIMARY KEY (room, name))`, Config: `
domains: [{name: member, table: members, key: [room, name]}]
rules: [{table: members, delete: ["room:{room}"]}]
`})
	says := func(got, want string) {
		t.Helper()
		if !strings.Contains(got, want) {
			t.Errorf("want %q in:\n%s", want, got)
		}
	}
	says(r.MustRun("cdcworker", "check"), "write <room> for the column's value")
	r.Setup()
	says(r.Run("cdcworker", "teardown").Stdout, r.RedisServer.Addr())

	// A role that cannot read the table, and a key copied from the stream.
	r.Exec(`CREATE ROLE ` + r.Slot + ` LOGIN`)
	r.Env = append(r.Env, "FENCEPOST_POSTGRES_URL="+r.PostgresURL+"&user="+r.Slot)
	report := r.MustRun("repair", "inspect", "--json", "member", "007:a%3Ab")
	says(report, `"7:a%3Ab"`)
	says(report, `"not_checkable"`)
}
