package rules

import (
	"fmt"
	"slices"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
)

// maxDays bounds each_day.max_days, and with it the actions of one change.
const maxDays = 10_000

type rule struct {
	config.Rule
	ops              map[decoder.Kind]string
	deletes          []*template
	channel, message *template
	// fields names the columns or payload fields that are read. from and to index it.
	fields   []string
	from, to int

	// values and columns are parallel to fields, and watched to WhenChanged.
	values           []value
	table            *decoder.Table
	columns, watched []int
}

// field returns the index of name in r.fields, adding it if need be.
func (r *rule) field(name string) int {
	if !slices.Contains(r.fields, name) {
		r.fields = append(r.fields, name)
	}
	return slices.Index(r.fields, name)
}

type compiler struct {
	prefix string
	// shared means that rules delete from the Redis that holds the fences.
	shared   bool
	problems []config.Problem
}

func (c *compiler) refuse(path, message string) {
	c.problems = append(c.problems, config.Problem{Path: path, Message: message})
}

func (c *compiler) rule(i int, source config.Rule) *rule {
	path, earlier := fmt.Sprintf("rules[%d]", i), len(c.problems)
	r := &rule{Rule: source, ops: operations(source.Ops)}
	daily := false
	compile := func(path, text string, form form) *template {
		t, err := parseTemplate(text, form, r.EachDay.As, r.field)
		if err == nil && form != formText {
			err = t.checkReach(c.prefix, c.shared)
		}
		if err != nil {
			c.refuse(path, err.Error())
			return nil
		}
		daily = daily || t.daily
		return t
	}
	for j, text := range r.Delete {
		r.deletes = append(r.deletes, compile(fmt.Sprintf("%s.delete[%d]", path, j), text, formKey))
	}
	for j, text := range r.DeleteMatching {
		r.deletes = append(r.deletes, compile(fmt.Sprintf("%s.delete_matching[%d]", path, j), text, formPattern))
	}
	if r.Publish.Channel != "" {
		r.channel = compile(path+".publish.channel", r.Publish.Channel, formText)
		r.message = compile(path+".publish.message", r.Publish.Message, formText)
	}
	if each := r.EachDay; each.As != "" {
		r.from, r.to = r.field(each.From), r.field(each.To)
		if !daily && len(c.problems) == earlier {
			c.refuse(path+".each_day.as", fmt.Sprintf("no template uses <%s>; put it in one, or remove each_day", each.As))
		}
		if each.MaxDays > maxDays {
			c.refuse(path+".each_day.max_days", fmt.Sprintf("is above %d; lower it, since longer ranges become a wildcard", maxDays))
		}
	}
	r.values = make([]value, len(r.fields))
	return r
}

// operations maps the kinds of change that a rule covers to their names.
func operations(listed []string) map[decoder.Kind]string {
	ops := map[decoder.Kind]string{}
	for kind, name := range map[decoder.Kind]string{
		decoder.Insert: "insert", decoder.Update: "update", decoder.Delete: "delete", decoder.Truncate: "truncate",
	} {
		// TRUNCATE deletes every row, so a rule that wants deletes would be left stale without it.
		if len(listed) == 0 || slices.Contains(listed, name) || kind == decoder.Truncate && slices.Contains(listed, "delete") {
			ops[kind] = name
		}
	}
	return ops
}
