// Package mapping decides what each committed change means: which keys it invalidates, which events
// it carries and which rules it fires. It does no I/O. The worker and replay share it.
package mapping

import (
	"sync/atomic"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/sqlname"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// maxWorkBytes bounds the text in one Work, beyond its last item.
const maxWorkBytes = 1 << 20

// Work is what a run of changes asks for, in commit order.
type Work struct {
	Changes []store.Change
	Events  []store.Event
	Rules   rules.Actions
	// Parked cannot be delivered. Marks are the rows of Fencepost's outbox that the WAL brought.
	Parked []delivery.Undeliverable
	Marks  []delivery.Mark
	// BadRows had to be invalidated more widely than by their key and version.
	BadRows []BadRow
	// XIDs must be visible before any of this is done.
	XIDs  []uint32
	bytes int
}

// BadRow says what was wrong with a row.
type BadRow struct{ Domain, Reason string }

// Len counts the things to do.
func (w *Work) Len() int { return len(w.Changes) + len(w.Events) + len(w.Parked) + w.Rules.Len() }

// Full reports whether w has limit things to do, or is large enough otherwise.
func (w *Work) Full(limit int) bool {
	return w.Len() >= limit || w.bytes+w.Rules.Bytes() >= maxWorkBytes
}

// Mapper maps messages for one goroutine.
type Mapper struct {
	cfg        *config.Config
	deployment *registry.Deployment
	engine     *rules.Engine
	latest     atomic.Pointer[catalog.Plan]

	plan   *catalog.Plan
	tables map[uint32]*boundTable
	key    []byte
	oldKey []byte
}

// New returns a mapper that follows plan.
func New(cfg *config.Config, d *registry.Deployment, engine *rules.Engine, plan *catalog.Plan) *Mapper {
	m := &Mapper{cfg: cfg, deployment: d, engine: engine}
	m.SetPlan(plan)
	return m
}

// SetPlan takes effect from the next message. Any goroutine may call it.
func (m *Mapper) SetPlan(plan *catalog.Plan) { m.latest.Store(plan) }

func (m *Mapper) refresh() {
	if plan := m.latest.Load(); plan != m.plan {
		m.plan, m.tables = plan, map[uint32]*boundTable{}
	}
}

// Map adds what msg asks for to w.
func (m *Mapper) Map(msg *decoder.Message, w *Work) {
	m.refresh()
	acts := false
	switch msg.Kind {
	case decoder.Insert, decoder.Update, decoder.Delete:
		acts = m.row(m.bound(msg.Table), msg, w)
	case decoder.Truncate:
		for _, table := range msg.Truncated {
			t := m.bound(table)
			for _, d := range t.domains {
				w.add(store.Change{Op: store.Truncate, Domain: d.Name, At: msg.At})
			}
			acts = m.fire(t, msg, w) || acts
		}
	case decoder.Logical:
		if acts = msg.Prefix == messagePrefix && m.cfg.Outbox.Messages && m.deployment.Events; acts {
			m.message(msg, w)
		}
	case decoder.Commit, decoder.Progress:
	}
	if acts && (len(w.XIDs) == 0 || w.XIDs[len(w.XIDs)-1] != msg.XID) {
		w.XIDs = append(w.XIDs, msg.XID)
	}
}

func (m *Mapper) row(t *boundTable, msg *decoder.Message, w *Work) bool {
	for i := range t.domains {
		m.keys(&t.domains[i], msg, w)
	}
	if msg.Kind == decoder.Insert && t.own {
		m.ownRow(t, msg, w)
	} else if msg.Kind == decoder.Insert && t.outbox != nil {
		m.foreignRow(t, msg, w)
	}
	return m.fire(t, msg, w) || t.outbox != nil
}

// fire runs the table's rules, and reports whether it has any rule or domain.
func (m *Mapper) fire(t *boundTable, msg *decoder.Message, w *Work) bool {
	for _, rule := range t.rules {
		m.engine.OnChange(&w.Rules, rule, msg)
	}
	return len(t.rules)+len(t.domains) > 0
}

func (w *Work) add(change store.Change) {
	w.Changes, w.bytes = append(w.Changes, change), w.bytes+len(change.Key)
}

// boundTable is a binding with its columns located in one layout of the table.
type boundTable struct {
	table   *decoder.Table
	domains []boundDomain
	rules   []int
	// outbox locates id, topic, key, type and payload; for our own outbox also seq, prefix and kind.
	outbox []int
	own    bool
}

type boundDomain struct {
	*registry.Domain
	key     []int
	version int
}

func (m *Mapper) bound(table *decoder.Table) *boundTable {
	if t := m.tables[table.OID]; t != nil && t.table == table {
		return t
	}
	t := &boundTable{table: table, own: table.Schema == "fencepost" && table.Name == "outbox"}
	m.tables[table.OID] = t
	if t.own {
		t.outbox = indexes(table, "id", "topic", "key", "type", "payload", "seq", "prefix", "kind")
	}
	// The plan is of now and the change of then, so the table may since have been renamed or recreated.
	for _, b := range m.plan.Bindings {
		if b.Table.OID != table.OID && (b.Table.Schema != table.Schema || b.Table.Name != table.Name) {
			continue
		}
		for _, d := range b.Domains {
			t.domains = append(t.domains, boundDomain{Domain: d, key: indexes(table, d.KeyNames()...), version: table.Index(d.Version)})
		}
		t.rules = append(t.rules, b.Rules...)
		if o := b.Outbox; o != nil && !t.own {
			t.outbox = outboxIndexes(table, o)
		}
	}
	// An outbox that is gone by now is in no plan, but what was committed to it is still owed.
	for i, o := range m.cfg.Outbox.Tables {
		if name, _ := sqlname.ParseTable(o.Table); t.outbox == nil && !m.plan.HasOutbox(o.Table) &&
			name.Name == table.Name && (name.Schema == "" || name.Schema == table.Schema) {
			t.outbox = outboxIndexes(table, &m.cfg.Outbox.Tables[i])
		}
	}
	return t
}

func outboxIndexes(table *decoder.Table, o *config.OutboxTable) []int {
	return indexes(table, o.ID, o.Topic, o.Key, o.Type, o.Payload)
}

func indexes(table *decoder.Table, columns ...string) []int {
	found := make([]int, len(columns))
	for i, column := range columns {
		found[i] = table.Index(column)
	}
	return found
}
