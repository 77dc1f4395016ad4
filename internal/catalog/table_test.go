package catalog

import (
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/sqlname"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestTheCatalogQueryIsPlannedOnceAndLeavesNoSetting(t *testing.T) {
	pool := testenv.Pool(t, testenv.Database(t)+"&pool_max_conns=1")
	testenv.Exec(t, pool, `CREATE TABLE rooms (id int PRIMARY KEY)`)
	for range 2 {
		tables, err := ReadTables(t.Context(), pool, []sqlname.Table{{Name: "rooms"}, {Name: "missing"}})
		if err != nil || len(tables) != 2 || tables[0].Name != "rooms" || tables[1] != nil {
			t.Fatalf("got %v, %v", tables, err)
		}
	}
	if n := testenv.Value[int](t, pool, `SELECT custom_plans FROM pg_prepared_statements WHERE statement LIKE '-- Describes each table%'`); n > 0 {
		t.Errorf("it was planned anew %d times", n)
	}
	if left := testenv.Value[int](t, pool, `SELECT count(*) FROM pg_settings WHERE name IN ('jit', 'plan_cache_mode') AND setting <> reset_val`); left > 0 {
		t.Errorf("%d settings outlast the query, and a pooler would hand them to someone else", left)
	}
}
