package faults

import (
	"errors"
	"testing"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

const (
	itemsSchema = `CREATE TABLE items (spare int, id int PRIMARY KEY, price int NOT NULL, version int NOT NULL DEFAULT 1);
		INSERT INTO items (id, price) VALUES (1, 10);`
	itemsConfig = "  - {name: item, table: items, key: [id], version: version}\n"
	itemsRule   = "rules:\n  - {name: prices, table: items, delete: ['price:<id>']}\n"
	itemsQuery  = `SELECT price::text, version::int8 FROM items WHERE id = $1`
)

// migrationSite migrates items. Rooms are under load all the while, and must not notice.
func migrationSite(t *testing.T, schema, more string) (s *site, w *rig.Worker, items *reader, finish func()) {
	t.Helper()
	s = newSite(t, rig.Options{Shards: 2, Schema: roomsSchema + schema, Config: roomsConfig + itemsConfig + more})
	w = s.Start()
	items = s.reader("item", itemsQuery)
	items.warm(1, "10")
	stop := s.load()
	return s, w, items, func() {
		t.Helper()
		stop()
		s.expectExact()
		s.expectNoReset()
	}
}

// migrate runs sql, and waits until the worker has recorded what that did to the domain.
func (s *site) migrate(sql string, open bool) {
	s.t.Helper()
	before := testenv.Value[string](s.t, s.Pool, `SELECT signature || problem FROM fencepost.domains WHERE name = 'item'`)
	resets := s.resets("item")
	s.Exec(sql)
	s.awaitSQL(`SELECT signature || problem <> $1 AND (problem = '') = $2 FROM fencepost.domains WHERE name = 'item'`, before, open)
	s.await("the domain is reset", func() bool { return s.resets("item") > resets })
}

// expectLive proves that the stream carries the domain's changes, even those with no new version.
func (s *site) expectLive(items *reader, was, next string) {
	s.t.Helper()
	items.warm(1, was)
	s.Exec(`UPDATE items SET price = ` + next + ` WHERE id = 1`)
	s.Sync()
	items.expect(1, next)
}

func TestColumnsChange(t *testing.T) {
	t.Parallel()
	s, w, items, finish := migrationSite(t, itemsSchema, "")
	s.migrate(`ALTER TABLE items ADD note text DEFAULT 'none', DROP spare`, true)
	s.expectLive(items, "10", "11")
	items.warm(1, "11")
	s.migrate(`ALTER TABLE items ALTER price TYPE bigint USING price * 100`, true)
	s.expectLive(items, "1100", "12")
	s.migrate(`ALTER TABLE items ALTER id TYPE bigint, ALTER version TYPE bigint`, true)
	s.expectLive(items, "12", "13")

	s.migrate(`ALTER TABLE items ALTER version TYPE text`, false)
	w.AwaitLog("closed a domain")
	s.Exec(`UPDATE items SET price = 14`)
	items.expectBypass(1, "14")
	s.migrate(`ALTER TABLE items ALTER version TYPE int USING version::int`, true)
	s.expectLive(items, "14", "15")

	// Too brief for the catalog check to see, so the stream has to cope.
	items.warm(1, "15")
	s.Exec(`ALTER TABLE items RENAME id TO item_id; UPDATE items SET price = 16; ALTER TABLE items RENAME item_id TO id`)
	s.Sync()
	items.expect(1, "16")
	finish()
}

func TestTableIsRenamedRewrittenAndRecreated(t *testing.T) {
	t.Parallel()
	s, _, items, finish := migrationSite(t, itemsSchema, itemsRule)
	s.migrate(`ALTER TABLE items RENAME TO goods`, false)
	s.migrate(`UPDATE goods SET price = 11; ALTER TABLE goods RENAME TO items`, true)
	s.expectLive(items, "11", "12")

	for _, sql := range []string{`ALTER TABLE items ALTER price TYPE int USING 10`, `DROP TABLE items;` + itemsSchema} {
		items.warm(1, "12")
		s.plantKey("price:1")
		s.migrate(sql, true)
		s.awaitKeyGone("price:1")
		s.expectLive(items, "10", "12")
	}
	finish()
}

// G5: PostgreSQL refuses updates to a published table that has no replica identity.
func TestPrimaryKeyIsDropped(t *testing.T) {
	t.Parallel()
	updatesWork := func(s *site) {
		s.await("the application's updates work again", func() bool {
			_, err := s.Pool.Exec(s.t.Context(), `UPDATE items SET price = 11`)
			return err == nil
		})
	}
	t.Run("while streaming", func(t *testing.T) {
		t.Parallel()
		s, _, items, finish := migrationSite(t, itemsSchema, itemsRule)
		s.migrate(`ALTER TABLE items DROP CONSTRAINT items_pkey`, false)
		updatesWork(s)
		items.expectBypass(1, "11")
		s.migrate(`ALTER TABLE items ADD PRIMARY KEY (id)`, true)
		s.expectLive(items, "11", "12")
		finish()
	})
	t.Run("while Redis is down", func(t *testing.T) {
		t.Parallel()
		s, w, items, finish := migrationSite(t, itemsSchema, "")
		s.must(s.RedisServer.Freeze())
		s.awaitUnready(w, "reconnecting")
		s.Exec(`ALTER TABLE items DROP CONSTRAINT items_pkey`)
		updatesWork(s)
		s.Exec(`ALTER TABLE items ADD PRIMARY KEY (id)`)
		s.must(s.RedisServer.Thaw())
		w.AwaitReady()
		s.expectLive(items, "11", "12")
		finish()
	})
}

func TestPartitionsChange(t *testing.T) {
	t.Parallel()
	s, _, items, finish := migrationSite(t, `
		CREATE TABLE items (id int PRIMARY KEY, price int NOT NULL, version int NOT NULL DEFAULT 1) PARTITION BY RANGE (id);
		CREATE TABLE low PARTITION OF items FOR VALUES FROM (0) TO (100);
		CREATE TABLE high PARTITION OF items FOR VALUES FROM (100) TO (200);
		INSERT INTO items VALUES (1, 10), (101, 20)`, "")
	s.migrate(`ALTER TABLE items DETACH PARTITION low`, true)
	items.await(1, "")
	// PostgreSQL 14 remembers from this write that the table is not published.
	s.migrate(`UPDATE low SET price = 11; ALTER TABLE items ATTACH PARTITION low FOR VALUES FROM (0) TO (100)`, true)
	s.expectLive(items, "11", "12")

	items.warm(101, "20")
	s.migrate(`TRUNCATE high`, true)
	items.await(101, "")

	items.warm(1, "12")
	s.Exec(`UPDATE items SET id = 101`)
	s.Sync()
	if _, err := items.Get(t.Context(), 1); !errors.Is(err, cache.ErrNotFound) {
		t.Errorf("the old key of a row that moved to another partition reads as %v", err)
	}
	finish()
}

func TestPublicationIsAltered(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Schema: roomsSchema + itemsSchema, Config: roomsConfig + itemsConfig})
	s.Start()
	items := s.reader("item", itemsQuery)
	items.warm(1, "10")
	s.migrate(`ALTER PUBLICATION fencepost DROP TABLE items; UPDATE items SET price = 11`, true)
	s.expectLive(items, "11", "12")
	items.warm(1, "12")
	s.migrate(`ALTER PUBLICATION fencepost SET (publish = 'insert'); UPDATE items SET price = 13`, true)
	s.expectLive(items, "13", "14")

	s.Exec(`ALTER PUBLICATION fencepost_outbox DROP TABLE fencepost.outbox; SELECT fencepost.emit('room', '1', 'changed', '1')`)
	s.awaitSQL(`SELECT bool_and(delivered_at IS NOT NULL) FROM fencepost.outbox`)
	s.expectEvents(history{"1": {"1"}})
}

func TestPublicationGoesMissing(t *testing.T) {
	t.Parallel()
	t.Run("dropped", func(t *testing.T) {
		t.Parallel()
		s := newSite(t, rig.Options{})
		w := s.Start()
		s.round()
		s.settle()
		from := s.walEnd()
		s.Exec(`DROP PUBLICATION fencepost; UPDATE rooms SET version = 2; SELECT fencepost.emit('room', id::text, 'changed', '2') FROM rooms`)
		to := s.walEnd()
		s.awaitSQL(`SELECT epoch = 2 FROM fencepost.deployments`)
		s.expectRoundLost(w, from, to, "publication")
	})
	// It keeps its OID. Before 18 the WAL in between fails to decode for ever; from 18 on it is skipped.
	t.Run("renamed for a while", func(t *testing.T) {
		t.Parallel()
		s := newSite(t, rig.Options{})
		w := s.Start()
		s.round()
		s.settle()
		s.stop(w)
		rooms := s.roomReader()
		rooms.warm(1, "1")
		s.Exec(`ALTER PUBLICATION fencepost RENAME TO elsewhere`)
		s.round()
		s.Exec(`ALTER PUBLICATION elsewhere RENAME TO fencepost`)
		s.Start()
		s.Sync()
		rooms.expect(1, "2")
		s.round()
		s.Sync()
		s.expectEvents(everyRoom("1 2 3"))
		s.expectChanges(everyRoom("1 3"))
	})
}
