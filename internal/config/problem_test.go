package config

import (
	"errors"
	"strings"
	"testing"
)

func problemsIn(t *testing.T, text string) []Problem {
	t.Helper()
	_, err := Parse([]byte(text))
	invalid, ok := errors.AsType[*Error](err)
	if !ok {
		t.Fatalf("%q: got %v, want an *Error", text, err)
	}
	return invalid.Problems
}

func TestProblemsAreReportedTogetherInLineOrder(t *testing.T) {
	_, err := Parse([]byte(`redis:
  url: redis://localhost
  shard: 2
domains:
  - name: a
  - name: a
fence:
  lease: 30
`))
	want := `invalid configuration:
  postgres.url: is required; set it in the file given to -c, or set FENCEPOST_POSTGRES_URL
  line 3: redis.shard: unknown key; did you mean shards?
  line 6: domains[1].name: duplicate: "a" is already used by domains[0]; change or remove one of them
  line 8: fence.lease: "30" is not a duration: it has no unit; write 30s for seconds, or use ms, m, h or d`
	if err == nil || err.Error() != want {
		t.Errorf("got:\n%v\nwant:\n%s", err, want)
	}
}

func TestEachMistakeGivesOneProblem(t *testing.T) {
	withRedis := func(keys string) string { return postgresLine + "redis: {" + keys + "}" }
	withPostgres := func(keys string) string { return redisLine + "postgres: {url: 'postgres://h/d', " + keys + "}" }
	for _, tc := range [][2]string{
		{"- a", "expected YAML keys"},
		{"```yaml\n" + minimal + "```", "Markdown"},
		{"log:\n\tlevel: info", "not tabs"},
		{"log:\n  level:\u00a0info\n  format: json", "no-break space"},
		{"redis: {url: ${URL}}", `put "${VAR}" in quotes`},
		{minimal + "# caf\xe9", "line 3: the text is not UTF-8"},
		{minimal + strings.Repeat("#", maxFileSize), "larger than 1MiB"},
		{minimal + "---\nlog: {}", "second YAML document"},
		{minimal + redisLine, "line 3: redis: the key is already set on line 2"},
		{minimal + "log: &a {<<: *a}", "include themselves"},
		{minimal + "Log: {}", "did you mean log?"},
		{minimal + "log.level: info", "nest it under log:"},
		{minimal + "shards: 2", "if you meant redis.shards"},
		{minimal + "log: debug", "log: expected keys"},
		{minimal + "log: {level: [info]}", "expected a single value"},
		{minimal + "log: {level: inof}", "did you mean info?"},
		{minimal + "log: {level: '${NEVER_SET}'}", "NEVER_SET is not set"},
		{minimal + "log: {level: '${A:-${B}}'}", "does not start a ${VAR}"},
		{minimal + "http: {listen: 9455}", "not host:port"},
		{minimal + "patrol: {interval: -1s}", "too small"},
		{minimal + "streams: {max_len: 1.5}", "not a whole number"},
		{minimal + "replay: {max_wal: 2048}", "not a size"},
		{minimal + "replay: {max_wal: 99999999999TB}", "not a size"},
		{minimal + "outbox: {messages: maybe}", "true or false"},
		{minimal + "outbox: {mode: poll, tables: [{table: t}]}", "outbox.tables: cannot be read"},
		{minimal + "outbox: {tables: [{table: t}, {table: T}]}", "duplicate"},
		{minimal + "outbox: {mode: poll}\nrules: [{table: t, delete: [a]}]", "rules[0].table: row changes"},
		{minimal + "rules_redis: {mode: cluster}", "rules_redis.url: is required"},
		{minimal + "domains: [~]", "domains[0]: the item is empty"},
		{minimal + "domains: [{name: 'a:b'}]", "not a valid domain name"},
		{minimal + "domains: [{name: a, table: t}]", "domains[0].key: is required"},
		{minimal + "domains: [{name: a, table: t, key: id}]", "expected a list"},
		{minimal + "domains: [{name: a, key: [id, id]}]", "listed twice"},
		{minimal + "domains: [{name: a, version: v}]", "needs a table"},
		{minimal + "domains: [{name: a, table: a-b, key: [id]}]", "double quotes"},
		{minimal + "rules: [{delete: [a]}]", "exactly one of"},
		{minimal + "rules: [{table: t, event: e, delete: [a]}]", "exactly one of"},
		{minimal + "rules: [{table: t}]", "no action"},
		{minimal + "rules: [{table: t, delete: a}]", "expected a list"},
		{minimal + "rules: [{table: t, ops: [], delete: [a]}]", "never run"},
		{minimal + "rules: [{table: t, ops: [UPDATE], delete: [a]}]", "did you mean update?"},
		{minimal + "rules: [{event: e, ops: [update], delete: [a]}]", "only to a rule with a table"},
		{minimal + "rules: [{event: e, publish: {message: m}}]", "publish.channel: is required"},
		{minimal + "rules: [{event: e, delete: [a], each_day: {from: a, to: b}}]", "each_day.as: is required"},
		{minimal + "rules: [{name: a, event: e, delete: [a]}, {name: a, event: f, delete: [a]}]", "duplicate"},
		{withPostgres("slot: My-Slot"), "not a valid slot name"},
		{withPostgres("publication: " + strings.Repeat("p", 57)), "at most 56"},
		{withPostgres("leader_timeout: 999ms"), "at least 1s"},
		{withPostgres("replication_url: 'postgres://h/d?sslmode=sure'"), "postgres.replication_url"},
		{withRedis("url: 'localhost:6379'"), "not a Redis URL"},
		{withRedis("url: 'redis://h', shards: 257"), "1 to 256"},
		{withRedis("url: 'redis://h', prefix: 'a{b}'"), "not a valid prefix"},
		{withRedis("url: 'redis://h', mode: sentinel"), "master_name"},
		{withRedis("url: 'redis://h?addr=i:1'"), "set mode to"},
		{withRedis("url: 'redis://h?pool=1'"), `unexpected option "pool"`},
		{withRedis("url: 'redis://h/3', mode: cluster"), "only database 0"},
		{withRedis("url: 'redis://h', tls: {ca_file: ca.pem}"), "rediss://"},
		{withRedis("url: 'rediss://h', tls: {cert_file: c.pem}"), "set both"},
	} {
		if got := problemsIn(t, tc[0]); len(got) != 1 || !strings.Contains(got[0].String(), tc[1]) {
			t.Errorf("%.200q: got %v, want one with %q", tc[0], got, tc[1])
		}
	}
}

func TestProblemsNeverShowSecrets(t *testing.T) {
	for _, text := range []string{
		"postgres: postgres://u:hunter2@h/d",
		"postgres: {url: 'postgres://u:hunter2/x@h/d'}",
		"postgres: {url: 'postgres://u:hunter2/d'}",
		"postgres: {url: 'postgres://u:hunter2%zz@h/d'}",
		"postgres: {url: 'postgres://h/d?password=hunter2&connect_timeout=x'}",
		"postgres: {url: 'password=a hunter2 port=x'}",
		"postgres: {slot: 'postgres://u:hunter2@h'}",
		"postgres: {postgres://u:hunter2@h}",
		"redis: {url: 'redis://:hunter2#x@h'}",
		"redis: {url: 'redis://u:1?hunter2@h'}",
		"redis: {url: 'redis://h?password=a&hunter2'}",
		"redis: {password: hunter2}",
		"http: {admin_token:hunter2}",
		"http: {admin_token: [hunter2]}",
		"http: {admin_token: 'hunter2 x'}",
		"http: {admin_token: 'a${hunter2'}",
		"http: {admin_token: *hunter2}",
		"http:\n  admin_token: !hunter2",
	} {
		for _, problem := range problemsIn(t, text) {
			if strings.Contains(problem.String(), "hunter2") {
				t.Errorf("%s: %s", text, problem)
			}
		}
	}
}
