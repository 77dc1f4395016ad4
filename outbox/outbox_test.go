package outbox_test

import (
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/outbox"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T) *rig.Rig {
	return rig.New(t, rig.Options{
		Schema: `CREATE TABLE slots (room int, at timestamptz, code char(3), PRIMARY KEY (room, at, code))`,
		Config: "domains:\n  - {name: slot, table: slots, key: [room, at, code]}\n  - {name: report}",
	})
}

// G3: commit order, not the order in which rows were written; and nothing from a rollback.
func TestDeliveryFollowsCommits(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	r.Start()
	emit := func(o outbox.Outbox, name string) string {
		id, err := o.Emit(ctx, outbox.Event{Topic: "t", Key: "k", Type: name, Payload: map[string]int64{"n": 1<<53 + 1}})
		must(t, err)
		return id
	}
	db, err := sql.Open("pgx", r.PostgresURL)
	must(t, err)
	defer func() { must(t, db.Close()) }()

	slow, err := db.BeginTx(ctx, nil)
	must(t, err)
	slowID := emit(outbox.InSQL(slow), "slow")
	must(t, outbox.InSQL(slow).Invalidate(ctx, "report", "a:b", 7))
	undone, err := r.Pool.Begin(ctx)
	must(t, err)
	emit(outbox.In(undone), "undone")
	must(t, undone.Rollback(ctx))
	var quickID string
	must(t, pgx.BeginFunc(ctx, r.Pool, func(tx pgx.Tx) error {
		quickID = emit(outbox.In(tx), "quick")
		must(t, outbox.In(tx).InvalidateAll(ctx, "report"))
		return outbox.In(tx).Invalidate(ctx, "slot", "007", time.Date(2026, 1, 1, 9, 0, 0, 0, time.FixedZone("", 3600)), []byte("ab"))
	}))
	must(t, slow.Commit())
	r.Sync()

	var got []string
	for _, e := range r.Events() {
		got = append(got, fmt.Sprintln(e["id"], e["topic"], e["key"], e["type"], e["payload"]))
	}
	for _, e := range r.Invalidations() {
		got = append(got, e["op"]+" "+e["domain"]+" "+e["key"])
	}
	want := []string{
		quickID + " t k quick {\"n\": 9007199254740993}\n", slowID + " t k slow {\"n\": 9007199254740993}\n",
		"reset report ", "invalidate slot 7:2026-01-01 08%3A00%3A00+00:ab ", "invalidate report a%3Ab:7",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q\nwant %q", got, want)
	}
}

func TestMistakesFailTheWritersTransaction(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	refused := func(want string, write func(outbox.Outbox) error) {
		t.Helper()
		tx, err := r.Pool.Begin(ctx)
		must(t, err)
		if err := write(outbox.In(tx)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if tx.Commit(ctx) == nil {
			t.Errorf("%s: the transaction could still commit", want)
		}
	}
	emit := func(e outbox.Event) func(outbox.Outbox) error {
		return func(o outbox.Outbox) error {
			_, err := o.Emit(ctx, e)
			return err
		}
	}
	refused("run `cdcworker setup`", emit(outbox.Event{Topic: "t", Type: "x"}))
	r.Setup()
	refused("Known domains: report, slot", func(o outbox.Outbox) error { return o.Invalidate(ctx, "slots", 1) })
	refused("unknown domain 'x''; --'", func(o outbox.Outbox) error { return o.InvalidateAll(ctx, "x'; --") })
	refused("takes the key (room, at, code), got 1 key parts", func(o outbox.Outbox) error { return o.Invalidate(ctx, "slot", 1) })
	refused("takes a key, got 0 key parts", func(o outbox.Outbox) error { return o.Invalidate(ctx, "report") })
	refused("invalid input syntax for type integer", func(o outbox.Outbox) error { return o.Invalidate(ctx, "slot", "x", time.Now(), "a") })
	refused("does not fit its column of type character(3)", func(o outbox.Outbox) error { return o.Invalidate(ctx, "slot", 1, time.Now(), "abcd") })
	refused("needs a topic and a type", emit(outbox.Event{Type: "x"}))
	refused("1048577 bytes is above the limit of 1048576", emit(outbox.Event{Topic: "t", Type: "x", Payload: strings.Repeat("x", 1<<20-1)}))
	if n := testenv.Value[int](t, r.Pool, `SELECT count(*) FROM fencepost.outbox`); n != 0 {
		t.Errorf("%d rows were written", n)
	}
}
