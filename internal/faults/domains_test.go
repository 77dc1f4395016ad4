package faults

import (
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/rig"
)

func TestBrokenDomainStaysClosedAcrossARestart(t *testing.T) {
	t.Parallel()
	s, w, _, finish := migrationSite(t, itemsSchema, itemsRule)
	items := s.reader("item", `SELECT price::text, version::int8 FROM items i WHERE coalesce(to_jsonb(i) -> 'id', to_jsonb(i) -> 'item_id') = to_jsonb($1::int)`)
	items.warm(1, "10")
	s.migrate(`ALTER TABLE items RENAME id TO item_id`, false)
	s.stop(w)
	w = s.Start()
	w.AwaitLog(`key column \"id\" is not in`)
	s.await("the metrics tell the domains apart", func() bool {
		return w.Metric(`fencepost_domain_open{domain="item"}`) == 0 && w.Metric(`fencepost_domain_open{domain="room"}`) == 1
	})
	s.awaitFlow()
	s.Exec(`UPDATE items SET price = 11`)
	items.expectBypass(1, "11")
	s.migrate(`ALTER TABLE items RENAME item_id TO id`, true)
	s.expectLive(items, "11", "12")
	finish()
}

func TestBrokenRuleDoesNotStopAReconnect(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Schema: roomsSchema + itemsSchema, Config: roomsConfig + itemsRule})
	w := s.Start()
	s.Exec(`DROP TABLE items`)
	w.AwaitLog("table items does not exist")
	s.Exec(`SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots WHERE slot_name = $1`, s.Slot)
	w.AwaitLog("not streaming")
	s.round()
	s.expectExact()
	// To a new process it could as well be a mistake in the config.
	s.refused("table items does not exist")
}

func TestDomainIsAddedChangedAndRemoved(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Shards: 2, Schema: roomsSchema + itemsSchema})
	w := s.Start()
	stop := s.load()
	deploy := func(config string) {
		s.Configure(config)
		next := s.Start()
		w.Stop()
		w = next
		s.awaitRole(w, "leading")
	}

	// What this transaction wrote before the table was published will never be in the stream.
	tx := s.begin(`UPDATE items SET price = 11`)
	deploy(roomsConfig + itemsConfig)
	s.awaitSQL(`SELECT problem LIKE 'waiting for transactions%' FROM fencepost.domains WHERE name = 'item'`)
	items := s.reader("item", itemsQuery)
	items.expectBypass(1, "10")
	s.must(tx.Commit(t.Context()))
	s.expectLive(items, "11", "12")

	items.warm(1, "12")
	deploy(roomsConfig + "  - {name: item, table: items, key: [id]}\n")
	s.expectLive(items, "12", "13")

	items.warm(1, "13")
	deploy(roomsConfig)
	s.Exec(`UPDATE items SET price = 14`)
	items.expectBypass(1, "14")
	s.awaitSQL(`SELECT NOT EXISTS (SELECT FROM pg_publication_tables WHERE tablename = 'items')`)
	stop()
	s.expectExact()
	s.expectNoReset()
}
