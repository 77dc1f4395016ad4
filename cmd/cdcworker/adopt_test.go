package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const shop = `
	CREATE TABLE rooms (id int PRIMARY KEY, org int NOT NULL, name text, version int NOT NULL DEFAULT 1);
	INSERT INTO rooms VALUES (1, 1, 'blue');
	CREATE SCHEMA "Sales";
	CREATE TABLE "Sales"."it's $fencepost$ \ ""odd""" ("Id" int PRIMARY KEY, lock_version bigint NOT NULL);
	CREATE TABLE visits (room int NOT NULL, at date NOT NULL) PARTITION BY RANGE (at);
	CREATE TABLE visits_rest PARTITION OF visits DEFAULT;
	CREATE TABLE app_outbox (id text, aggregatetype text, aggregateid text, type text, payload jsonb);`

// shopConfig needs two identities widened, and a table in each publication.
const shopConfig = `
domains:
  - {name: room, table: public.rooms, key: [id], version: version}
  - {name: org_rooms, table: public.rooms, key: [org]}
  - {name: odd, table: '"Sales"."it''s $fencepost$ \ ""odd"""', key: [Id], version: lock_version}
rules: [{table: public.visits, delete: ["visits:<room>"]}]
outbox: {tables: [{table: public.app_outbox}]}
`

func urlFor(r *rig.Rig, role string) string {
	return strings.Replace(r.PostgresURL, "//postgres@", "//"+role+":"+password+"@", 1)
}

const password = "hunter2secret"

// unprivileged makes the rig's commands connect as a new role that can only log in.
func unprivileged(t *testing.T, r *rig.Rig) string {
	role := testenv.Name(t)
	r.Exec("CREATE ROLE " + role + " LOGIN")
	r.Env = append(r.Env, "FENCEPOST_POSTGRES_URL="+urlFor(r, role))
	return role
}

func psql(t *testing.T, url, script string) (string, error) {
	t.Helper()
	program, err := localenv.Tool("psql")
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), program, "-X", "-q", "-v", "ON_ERROR_STOP=1", url)
	cmd.Stdin = strings.NewReader(script)
	output, err := cmd.CombinedOutput()
	return string(output), err
}

func mustPsql(t *testing.T, url, script string) {
	t.Helper()
	if output, err := psql(t, url, script); err != nil {
		t.Fatalf("psql: %v\n%s", err, output)
	}
}

// applyFixes pastes every fix that check prints into psql, once.
func applyFixes(t *testing.T, r *rig.Rig) {
	t.Helper()
	result := r.Run("cdcworker", "check")
	if result.Code != 1 {
		t.Fatalf("check of a role with no rights: %+v", result)
	}
	var script strings.Builder
	for line := range strings.Lines(result.Stdout) {
		// The server is shared with other tests, so its settings stay.
		if fix, ok := strings.CutPrefix(line, "  fix: "); ok && !strings.HasPrefix(fix, "ALTER SYSTEM SET max_slot_wal_keep_size") {
			script.WriteString(fix)
		}
	}
	mustPsql(t, r.PostgresURL, script.String())
}

// works runs the worker and every job of repair, and then removes it all.
func works(t *testing.T, r *rig.Rig, domain string) {
	t.Helper()
	if report := r.MustRun("cdcworker", "check"); strings.Contains(report, "GRANT") {
		t.Fatalf("a grant is still missing:\n%s", report)
	}
	w := r.Start()
	testenv.Eventually(t, "the replay slot exists", func() bool { return slots(t, r) == 2 })
	from := testenv.Value[string](t, r.Pool, `SELECT pg_current_wal_lsn()::text`)
	r.Exec(`UPDATE rooms SET name = 'green', version = 2`)
	r.Sync()
	if !slices.ContainsFunc(r.Invalidations(), func(e rig.Entry) bool {
		return e["op"] == "update" && e["domain"] == domain && e["key"] == "1" && e["version"] == "2"
	}) {
		t.Fatalf("no invalidation: %v", r.Invalidations())
	}
	r.MustRun("repair", "patrol")
	r.MustRun("repair", "replay", "--from-lsn", from)
	w.Stop()
	if strings.Contains(w.Output(), "permission denied") {
		t.Errorf("the worker lacked a right:\n%s", w.Output())
	}
	testenv.Eventually(t, "teardown succeeds", func() bool { return r.Run("cdcworker", "teardown", "--yes").Code == 0 })
	expectNothingLeft(t, r)
}

func TestFromInitToAFirstInvalidation(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Options{Schema: shop})
	role := unprivileged(t, r)
	r.ConfigPath = filepath.Join(t.TempDir(), "fencepost.yaml")
	args := []string{"init", "--postgres-url", urlFor(r, role), "--redis-url", r.RedisURL, "-o", r.ConfigPath}
	result := r.Run("cdcworker", args...)
	written, _ := os.ReadFile(r.ConfigPath)
	if result.Code != 0 || !strings.Contains(result.Stderr, "Set FENCEPOST_POSTGRES_URL") || strings.Contains(string(written)+result.Stderr, password) {
		t.Fatalf("%+v\n%s", result, written)
	}
	if again := r.Run("cdcworker", args...); again.Code != 2 || !strings.Contains(again.Stderr, "--force") {
		t.Errorf("init over an existing file: %+v", again)
	}
	r.MustRun("cdcworker", append(args, "--force")...)
	if printed := r.MustRun("cdcworker", append(args, "-o", "-")...); printed != string(written) {
		t.Errorf("standard output differs from the file:\n%s", printed)
	}
	applyFixes(t, r)
	works(t, r, "rooms")
}

func TestOneRoundOfFixesIsEnough(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Options{Schema: shop, Config: shopConfig})
	unprivileged(t, r)
	applyFixes(t, r)
	works(t, r, "room")
}

func TestTheScriptGrantsTheLeastThatWorks(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Options{Config: shopConfig, Schema: shop + `
		ALTER TABLE rooms ENABLE ROW LEVEL SECURITY; REVOKE ALL ON SCHEMA public FROM PUBLIC;
		REVOKE EXECUTE ON FUNCTION pg_drop_replication_slot FROM PUBLIC`})
	role := unprivileged(t, r)
	script := r.MustRun("cdcworker", "setup", "--print-sql")
	if output, err := psql(t, testenv.Database(t), script); err == nil || !strings.Contains(output, "this script is for database") {
		t.Errorf("in another database: %v\n%s", err, output)
	}
	mustPsql(t, r.PostgresURL, script+script)
	mustPsql(t, r.PostgresURL, r.MustRun("cdcworker", "setup", "--print-sql"))
	if testenv.Value[bool](t, r.Pool, `
		SELECT has_database_privilege($1, current_database(), 'CREATE') OR has_column_privilege($1, 'rooms', 'name', 'SELECT')
		    OR has_table_privilege($1, 'rooms', 'INSERT, UPDATE, DELETE')`, role) {
		t.Error("the role got more than it needs")
	}
	works(t, r, "room")
}

func TestTheTablesOwnerCanRunTheScript(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Options{Config: shopConfig})
	owner, role := testenv.Name(t), testenv.Name(t)
	r.Exec("CREATE ROLE " + owner + " LOGIN; ALTER DATABASE " + r.Pool.Config().ConnConfig.Database + " OWNER TO " + owner)
	mustPsql(t, urlFor(r, owner), shop)
	script := r.MustRun("cdcworker", "setup", "--print-sql", "--role", role)

	r.Exec("CREATE ROLE " + role + " LOGIN REPLICATION")
	grant := "GRANT " + role + " TO " + owner + ";"
	if output, err := psql(t, urlFor(r, owner), script); err == nil || !strings.Contains(output, grant) {
		t.Fatalf("without membership: %v\n%s", err, output)
	}
	r.Exec(grant)
	mustPsql(t, urlFor(r, owner), script+script)
	r.Env = append(r.Env, "FENCEPOST_POSTGRES_URL="+urlFor(r, role))
	works(t, r, "room")
}

func TestTheScriptTakesOverFromASuperusersTrial(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Options{Schema: shop, Config: roomConfig})
	r.Setup()
	role := testenv.Name(t)
	mustPsql(t, r.PostgresURL, r.MustRun("cdcworker", "setup", "--print-sql", "--role", role))
	r.Env = append(r.Env, "FENCEPOST_POSTGRES_URL="+urlFor(r, role))
	works(t, r, "room")
}

func TestNoScriptForAConfigThatDoesNotFit(t *testing.T) {
	t.Parallel()
	result := rig.New(t, rig.Options{Config: roomConfig}).Run("cdcworker", "setup", "--print-sql")
	if result.Code != 1 || result.Stdout != "" || !strings.Contains(result.Stderr, "table rooms does not exist") {
		t.Errorf("%+v", result)
	}
}
