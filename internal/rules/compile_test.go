package rules

import (
	"errors"
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/config"
)

const otherRedis = "\nrules_redis: {url: redis://localhost:6380}"

func TestRefusals(t *testing.T) {
	for _, c := range []struct{ rule, settings, path, says string }{
		{`delete: ["a:<id"]`, "", "delete[0]", "not closed"},
		{`delete: ["a:<id:<b>"]`, "", "delete[0]", "not closed"},
		{`delete: [ok, "a:<>"]`, "", "delete[1]", "write a name"},
		{`delete: ["a:< id >"]`, "", "delete[0]", "no spaces"},
		{`delete: ["` + strings.Repeat("a", 1025) + `"]`, "", "delete[0]", "1024 bytes"},
		{`delete: ["` + strings.Repeat("<a>", 17) + `"]`, "", "delete[0]", "16 placeholders"},
		{`delete_matching: ["a:[<id>]"]`, "", "delete_matching[0]", "[ that is not closed"},
		{`delete_matching: ['a:\<id>']`, "", "delete_matching[0]", "nothing to escape"},
		{`delete_matching: ["a:[é]"]`, "", "delete_matching[0]", "beyond ASCII"},
		{`delete_matching: ["*:*"]`, otherRedis, "delete_matching[0]", "every key"},
		{`delete: ["fencepost:{<n>}:state"]`, otherRedis, "delete[0]", "own keys"},
		{`delete: ["other:{0}:fence:room:<id>"]`, "", "delete[0]", "own keys"},
		{`delete: ["fencepost:<id>"]`, "", "delete[0]", "own keys"},
		{`delete_matching: ["fence*"]`, "", "delete_matching[0]", "own keys"},
		{`delete_matching: ["?ence[p]ost:?0}:shard"]`, "", "delete_matching[0]", "own keys"},
		{`delete_matching: ["*:room:<id>"]`, "", "delete_matching[0]", "own keys"},
		{`publish: {channel: "<"}`, "", "publish.channel", "not closed"},
		{`publish: {channel: c, message: "<"}`, "", "publish.message", "not closed"},
		{`delete: ["a:<dya>"], each_day: {from: a, to: b, as: day}`, "", "each_day.as", "no template uses <day>"},
		{`delete: ["a:<day>"], each_day: {from: a, to: b, as: day, max_days: 10001}`, "", "each_day.max_days", "10000"},
	} {
		_, err := New(load(t, "[{event: e, "+c.rule+"}]"+c.settings))
		refusal, ok := errors.AsType[*config.Error](err)
		if !ok || len(refusal.Problems) != 1 || refusal.Problems[0].Path != "rules[0]."+c.path || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%.60s: got %v, want %q at %s", c.rule, err, c.says, c.path)
		}
	}
}

func TestProblemsComeTogether(t *testing.T) {
	_, err := New(load(t, `[{event: e, delete: ["<", "<>"]}, {table: t, delete_matching: ["*"]}]`))
	if refusal, ok := errors.AsType[*config.Error](err); !ok || len(refusal.Problems) != 3 {
		t.Fatalf("got %v, want three problems", err)
	}
}

func TestTemplatesNearOwnKeysAreAccepted(t *testing.T) {
	compile(t, `[{event: e, delete: ["<key>", "f<id>", "fencepost:mine:<id>", "cart:{<id>}:state", "*"], delete_matching: ["<org>:*"]}]`)
	compile(t, `[{event: e, delete: ["fencepost:<id>"], delete_matching: ["*:room:<id>"]}]`+otherRedis)
}

func TestColumns(t *testing.T) {
	e := compile(t, `[{table: t, when_changed: [w], each_day: {from: f, to: u, as: day},
  delete: ["k:<a>:<day>:<a>"], delete_matching: ["k:<b>*"], publish: {channel: "<c>", message: "<d>"}}]`)
	same(t, "columns", e.Columns(0), "a", "b", "c", "d", "f", "u")
}
