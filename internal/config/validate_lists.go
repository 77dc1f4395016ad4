package config

import (
	"regexp"
	"slices"

	"github.com/fencepost-cdc/fencepost/internal/sqlname"
)

var domainSyntax = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,63}$`)

// firstUse maps a name to the list item that used it first.
type firstUse map[string]string

func (r *report) unique(used firstUse, name, owner, field string) {
	if first, ok := used[name]; ok {
		r.add(owner+"."+field, "duplicate: "+show(name)+" is already used by "+first, "change or remove one of them")
	} else {
		used[name] = owner
	}
}

func (r *report) domains(domains []Domain) {
	names := firstUse{}
	for i, d := range domains {
		path := item("domains", i)
		switch {
		case d.Name == "":
			r.add(path+".name", "is required", "name the kind of thing that is cached, such as room")
		case !domainSyntax.MatchString(d.Name):
			r.add(path+".name", show(d.Name)+" is not a valid domain name", "use 1 to 63 letters, digits and _ . -")
		default:
			r.unique(names, d.Name, path, "name")
		}
		r.columns(path+".key", d.Key)
		if d.Version != "" {
			r.identifier(path+".version", d.Version, sqlname.MaxLength)
		}
		switch {
		case d.Table != "":
			r.table(path+".table", d.Table)
			if len(d.Key) == 0 {
				r.add(path+".key", "is required for a domain with a table", "list the key columns, such as [id]")
			}
		case d.Version != "" && !r.unread[path+".table"]:
			r.add(path+".version", "needs a table", "add table, or remove version")
		}
	}
}

func (r *report) rules(rules []Rule, outboxMode string) {
	names := firstUse{}
	for i, rule := range rules {
		path := item("rules", i)
		r.unique(names, rule.Name, path, "name")
		r.ruleSource(path, rule, outboxMode)
		r.ruleActions(path, rule)
		r.eachDay(path+".each_day", rule.EachDay)
	}
}

func (r *report) ruleSource(path string, rule Rule, outboxMode string) {
	switch {
	case r.unread[path+".table"] || r.unread[path+".event"]:
	case (rule.Table == "") == (rule.Event == ""):
		r.add(path, "needs exactly one of table and event", "write one rule for each table or event type")
	case rule.Event != "":
		if rule.Ops != nil {
			r.add(path+".ops", "applies only to a rule with a table", "remove it")
		}
		if len(rule.WhenChanged) > 0 {
			r.add(path+".when_changed", "applies only to a rule with a table", "remove it")
		}
	default:
		r.table(path+".table", rule.Table)
		if outboxMode == OutboxPoll {
			r.add(path+".table", "row changes are not seen when outbox.mode is poll", "use mode wal, or an event rule")
		}
		if rule.Ops != nil && len(rule.Ops) == 0 {
			r.add(path+".ops", "is empty, so the rule would never run", "leave it out to match every operation")
		}
		for i, op := range rule.Ops {
			r.oneOf(item(path+".ops", i), op, "insert", "update", "delete", "truncate")
		}
		r.columns(path+".when_changed", rule.WhenChanged)
	}
}

func (r *report) ruleActions(path string, rule Rule) {
	r.templates(path+".delete", rule.Delete)
	r.templates(path+".delete_matching", rule.DeleteMatching)
	atLeast(r, path+".delete_again_after", rule.DeleteAgain, 0)
	if rule.Publish.Channel == "" && rule.Publish.Message != "" {
		r.add(path+".publish.channel", "is required", "name the Pub/Sub channel")
	}
	switch {
	case len(rule.Delete)+len(rule.DeleteMatching) > 0:
	case r.unread[path+".delete"] || r.unread[path+".delete_matching"] || r.unread[path+".publish"]:
	case rule.Publish == Publish{}:
		r.add(path, "has no action", "add delete, delete_matching or publish")
	case rule.DeleteAgain > 0:
		r.add(path+".delete_again_after", "has nothing to delete", "add delete or delete_matching")
	}
}

// templates leaves their syntax to the rules package.
func (r *report) templates(path string, templates []string) {
	for i, template := range templates {
		if template == "" {
			r.add(item(path, i), "is empty", "write a key, or remove it")
		}
	}
}

func (r *report) eachDay(path string, e EachDay) {
	if e == (EachDay{}) {
		return
	}
	for _, field := range [][2]string{{"from", e.From}, {"to", e.To}, {"as", e.As}} {
		if field[1] == "" {
			r.add(child(path, field[0]), "is required", "write {from: check_in, to: check_out, as: day}")
		}
	}
	atLeast(r, path+".max_days", e.MaxDays, 1)
}

func (r *report) outbox(o Outbox) {
	r.oneOf("outbox.mode", o.Mode, OutboxWAL, OutboxPoll)
	atLeast(r, "outbox.retention", o.Retention, 0)
	if o.PollInterval <= 0 {
		r.add("outbox.poll_interval", "must be above zero", "write a duration such as 1s")
	}
	if o.MaxPayload == 0 || o.MaxPayload > maxPayload {
		r.add("outbox.max_payload", "is out of range", "use 1B to 256MiB")
	}
	if o.Mode == OutboxPoll && len(o.Tables) > 0 {
		r.add("outbox.tables", "cannot be read when outbox.mode is poll", "use mode wal, or write events with fencepost.emit")
	}
	tables := firstUse{}
	for i, t := range o.Tables {
		path := item("outbox.tables", i)
		if table, ok := r.table(path+".table", t.Table); ok {
			r.unique(tables, child(table.Schema, table.Name), path, "table")
		}
		for _, field := range [][2]string{{"id", t.ID}, {"topic", t.Topic}, {"key", t.Key}, {"type", t.Type}, {"payload", t.Payload}} {
			r.identifier(child(path, field[0]), field[1], sqlname.MaxLength)
		}
	}
}

// maxPayload is where PostgreSQL's jsonb ends.
const maxPayload Size = 256 << 20

func (r *report) table(path, name string) (sqlname.Table, bool) {
	table, err := sqlname.ParseTable(name)
	if err != nil {
		r.add(path, show(name)+" is not a table name: "+err.Error(), "")
	}
	return table, err == nil
}

func (r *report) columns(path string, names []string) {
	for i, name := range names {
		r.identifier(item(path, i), name, sqlname.MaxLength)
		if slices.Contains(names[:i], name) {
			r.add(item(path, i), show(name)+" is listed twice", "remove one")
		}
	}
}
