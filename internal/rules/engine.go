// Package rules invalidates plain Redis keys, for caches that do not use fences.
//
// An Engine turns row changes and outbox events into Actions, with no I/O. A Runner carries them
// out: exact keys at once, and whatever is slow or delayed through the table fencepost.rule_tasks.
package rules

import (
	"bytes"
	"slices"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
)

// Engine holds compiled rules. It reuses buffers, so each goroutine needs its own.
type Engine struct {
	rules   []*rule
	byEvent map[string][]*rule
	buffer  []byte
}

// New compiles cfg.Rules. It reports every problem at once, as a *config.Error.
func New(cfg *config.Config) (*Engine, error) {
	e := &Engine{byEvent: map[string][]*rule{}}
	c := compiler{
		prefix: cfg.Redis.Prefix,
		shared: cfg.RulesRedis.URL == "" || cfg.RulesRedis.URL == cfg.Redis.URL,
	}
	for i, source := range cfg.Rules {
		r := c.rule(i, source)
		e.rules = append(e.rules, r)
		if r.Event != "" {
			e.byEvent[r.Event] = append(e.byEvent[r.Event], r)
		}
	}
	if len(c.problems) > 0 {
		return nil, &config.Error{Problems: c.problems}
	}
	return e, nil
}

// Columns lists what the templates and each_day of cfg.Rules[rule] read.
func (e *Engine) Columns(rule int) []string { return slices.Clone(e.rules[rule].fields) }

// OnChange adds what cfg.Rules[rule] makes of a change to its table, if its ops cover the change.
func (e *Engine) OnChange(out *Actions, rule int, m *decoder.Message) {
	r := e.rules[rule]
	op, ok := r.ops[m.Kind]
	if !ok {
		return
	}
	if m.Kind == decoder.Truncate {
		out.tally(r).matches++
		clear(r.values)
		e.fire(out, r, op)
		return
	}
	r.bind(m.Table)
	if m.Kind == decoder.Update && !r.touched(m) {
		out.tally(r).unchanged++
		return
	}
	out.tally(r).matches++
	if m.Kind != decoder.Insert {
		r.read(m.Before)
		e.fire(out, r, op)
	}
	if m.Kind != decoder.Delete {
		if differs := r.read(m.After); differs || m.Kind == decoder.Insert {
			e.fire(out, r, op)
		}
	}
	// The values point into the decoder's buffer.
	clear(r.values)
}

// OnEvent adds what the rules for eventType make of a JSON payload.
func (e *Engine) OnEvent(out *Actions, eventType, payload string) {
	matching := e.byEvent[eventType]
	if len(matching) == 0 {
		return
	}
	fields := parseObject([]byte(payload))
	for _, r := range matching {
		out.tally(r).matches++
		for i, name := range r.fields {
			r.values[i] = fields.lookup(name)
		}
		e.fire(out, r, "event")
		clear(r.values)
	}
}

// bind finds the rule's columns, which move with DDL.
func (r *rule) bind(table *decoder.Table) {
	if r.table == table {
		return
	}
	r.table, r.columns, r.watched = table, r.columns[:0], r.watched[:0]
	for _, name := range r.fields {
		r.columns = append(r.columns, table.Index(name))
	}
	for _, name := range r.WhenChanged {
		r.watched = append(r.watched, table.Index(name))
	}
}

// touched is false only if the update provably left every when_changed column as it was.
func (r *rule) touched(m *decoder.Message) bool {
	for _, i := range r.watched {
		before, after := m.Before(i), m.After(i)
		if after.State == decoder.Unchanged {
			continue
		}
		if before.State == decoder.Absent || before.State != after.State || !bytes.Equal(before.Text, after.Text) {
			return true
		}
	}
	return len(r.watched) == 0
}

// read loads one side of a change into r.values, and reports whether that altered them.
func (r *rule) read(column func(int) decoder.Value) (differs bool) {
	for i, at := range r.columns {
		var next value
		if v := column(at); v.State == decoder.Present {
			next = value{text: v.Text, known: true}
		}
		differs = differs || next.known != r.values[i].known || !bytes.Equal(next.text, r.values[i].text)
		r.values[i] = next
	}
	return differs
}
