package scaffold

import (
	"reflect"
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// draft returns the file for a schema, once it has loaded and the catalog has accepted it.
func draft(t *testing.T, schema string) (string, *config.Config) {
	t.Helper()
	url := testenv.Database(t)
	pool := testenv.Pool(t, url)
	testenv.Exec(t, pool, schema)
	d, err := Read(t.Context(), pool)
	if err != nil {
		t.Fatal(err)
	}
	var file strings.Builder
	if err := d.Write(&file, Servers{Postgres: URL{Value: url}, Redis: URL{Value: "redis://cache.invalid"}, RedisMode: "standalone"}); err != nil {
		t.Fatal(err)
	}
	cfg, err := config.Parse([]byte(file.String()))
	if err != nil {
		t.Fatalf("%v\n%s", err, file.String())
	}
	engine, err := rules.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	if plan, err := catalog.Inspect(t.Context(), pool, cfg, engine); err != nil || len(plan.Findings.Errors()) > 0 {
		t.Fatalf("%v %v\n%s", err, plan, file.String())
	}
	return file.String(), cfg
}

func TestKeysAndVersionsAreFound(t *testing.T) {
	_, cfg := draft(t, `
		CREATE TABLE members (user_id int, room_id int, note text, version text, lock_version int, PRIMARY KEY (room_id, user_id) INCLUDE (note));
		CREATE TABLE revisions (doc int, version int, PRIMARY KEY (doc, version));
		CREATE TABLE users (id int PRIMARY KEY, email text NOT NULL UNIQUE, "rowVersion" bigint);
		ALTER TABLE users REPLICA IDENTITY USING INDEX users_email_key;
		CREATE SCHEMA log; CREATE TABLE log.visits (id int PRIMARY KEY, version smallint) PARTITION BY RANGE (id);
		CREATE TABLE visits_rest PARTITION OF log.visits DEFAULT`)
	want := []config.Domain{
		{Name: "members", Table: "public.members", Key: []string{"room_id", "user_id"}, Version: "lock_version"},
		{Name: "revisions", Table: "public.revisions", Key: []string{"doc", "version"}},
		{Name: "users", Table: "public.users", Key: []string{"email"}, Version: "rowVersion"},
		{Name: "log.visits", Table: "log.visits", Key: []string{"id"}, Version: "version"},
	}
	if !reflect.DeepEqual(cfg.Domains, want) {
		t.Errorf("got %+v", cfg.Domains)
	}
}

func TestOddNamesSurvive(t *testing.T) {
	long := strings.Repeat("x", 62)
	_, cfg := draft(t, `
		CREATE TABLE "My ""Rooms"".v2" ("it's: #1, [a]" int, "null" int, "007" int, " padded " int, PRIMARY KEY ("it's: #1, [a]", "null", "007", " padded "));
		CREATE TABLE "${HOME}" ("$${x}" int PRIMARY KEY); CREATE TABLE "a`+"\n"+`b\" ("`+"\u2028"+`" int PRIMARY KEY);
		CREATE TABLE "部屋" (id int PRIMARY KEY); CREATE TABLE "客" (id int PRIMARY KEY); CREATE TABLE "true" (id int PRIMARY KEY);
		CREATE TABLE `+long+`a (id int PRIMARY KEY); CREATE TABLE `+long+`b (id int PRIMARY KEY);
		CREATE TABLE "keyless`+"\n"+`domains: broken" (id int)`)
	if len(cfg.Domains) != 8 {
		t.Errorf("got %+v", cfg.Domains)
	}
}

func TestEachTableLeftOutIsExplained(t *testing.T) {
	file, cfg := draft(t, `
		CREATE TABLE keyless (id int); CREATE VIEW summary AS SELECT 1; CREATE UNLOGGED TABLE scratch (id int PRIMARY KEY);
		CREATE TABLE schema_migrations (version bigint PRIMARY KEY); CREATE TABLE late (id int PRIMARY KEY DEFERRABLE);
		CREATE TABLE tabbed (U&"a\0009b" int PRIMARY KEY); CREATE TABLE computed (a int, id int GENERATED ALWAYS AS (a + 1) STORED PRIMARY KEY)`)
	if len(cfg.Domains) > 0 {
		t.Errorf("got %+v", cfg.Domains)
	}
	for table, reason := range map[string]string{
		"keyless": "no primary key", "summary": "a view", "scratch": "SET LOGGED", "schema_migrations": "migration tool",
		"late": "REPLICA IDENTITY FULL", "computed": "is generated", "tabbed": "control character",
	} {
		_, rest, _ := strings.Cut(file, "#   public."+table+": ")
		if line, _, _ := strings.Cut(rest, "\n"); !strings.Contains(line, reason) {
			t.Errorf("%s: %q does not say %q", table, line, reason)
		}
	}
}

func TestPasswordsStayOutOfTheFile(t *testing.T) {
	for _, value := range []string{
		"postgres://app:pw@db/app", "postgres://db/app?password=pw", "postgres://db/app?sslpassword=pw", "host=db password='p w'",
		"redis://:pw@cache", "redis://pw@cache", "redis://sentinel?master_name=m&password=pw",
	} {
		if got := (URL{Value: value, Variable: "V"}).YAML(); got != "${V}" {
			t.Errorf("%s is written as %s", value, got)
		}
	}
}
