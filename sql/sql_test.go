package sql

import (
	"errors"
	"io/fs"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestMigrateFromSeveralProcessesAtOnce(t *testing.T) {
	pool := testenv.Pool(t, testenv.Database(t))
	var group errgroup.Group
	for range 8 {
		group.Go(func() error { return Migrate(t.Context(), pool) })
	}
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
	testenv.Exec(t, pool, Script())
	names, _ := fs.Glob(files, "migrations/*.sql")
	if applied := testenv.Value[int](t, pool, `SELECT count(*) FROM fencepost.migrations`); applied != len(names) || applied != registry.Format {
		t.Errorf("%d migrations were applied, of %d files; registry.Format is %d", applied, len(names), registry.Format)
	}

	testenv.Exec(t, pool, `INSERT INTO fencepost.migrations VALUES (1000)`)
	if err := Migrate(t.Context(), pool); !errors.Is(err, registry.ErrNewer) {
		t.Errorf("on a newer schema: %v", err)
	}
}
