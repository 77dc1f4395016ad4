package config

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const (
	postgresLine = "postgres: {url: 'postgres://app@localhost/app'}\n"
	redisLine    = "redis: {url: 'redis://localhost'}\n"
	minimal      = postgresLine + redisLine
	examplePath  = "../../config.example.yaml"
)

func parse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func read(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestExampleShowsTheDefaults(t *testing.T) {
	got, err := Load(examplePath)
	if err != nil {
		t.Fatal(err)
	}
	if len(got.Domains) != 4 || len(got.Rules) != 2 {
		t.Errorf("%d domains and %d rules", len(got.Domains), len(got.Rules))
	}
	want := Default()
	want.Postgres.URL, want.Redis.URL, want.Domains, want.Rules = got.Postgres.URL, got.Redis.URL, got.Domains, got.Rules
	if !reflect.DeepEqual(*got, want) {
		t.Errorf("got  %+v\nwant %+v", *got, want)
	}
}

func TestExampleAndManualCoverEveryKey(t *testing.T) {
	// The outbox tables are commented out, so that a copied example does not look for one.
	example := regexp.MustCompile(`(?m)^  # (tables:|  )`).ReplaceAllString(read(t, examplePath), "  $1")
	root, problem := parseDocument([]byte(example))
	if problem != nil {
		t.Fatal(problem)
	}
	r := newReport()
	(&reader{report: r}).mapping(root, reflect.TypeFor[Config](), "")
	shown, index := map[string]bool{}, regexp.MustCompile(`\d+`)
	for path := range r.lines {
		shown[index.ReplaceAllString(path, "")] = true
	}
	manual := read(t, "../../docs/configuration.md")
	for _, k := range allKeys(reflect.TypeFor[Config](), "") {
		if !shown[k.name] {
			t.Errorf("the example lacks %s", k.name)
		}
		if leaf := k.name[strings.LastIndex(k.name, ".")+1:]; k.single() && !strings.Contains(manual, leaf+"`") {
			t.Errorf("the manual lacks %s", k.name)
		}
	}
}

func TestEncodingsLoadTheSame(t *testing.T) {
	text := minimal + "domains:\n  - name: a\n    table: '\"Räume\"'\n    key: [größe]\n"
	want := parse(t, text)
	for _, enc := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, newline := range []string{"\n", "\r\n", "\r"} {
			encoded, err := enc.NewEncoder().String(strings.ReplaceAll(text, "\n", newline))
			if err != nil {
				t.Fatal(err)
			}
			if got := parse(t, encoded); !reflect.DeepEqual(got, want) {
				t.Errorf("%v with %q: got %+v", enc, newline, got)
			}
		}
	}
}

func TestValuesAreReadAsTheirKeysType(t *testing.T) {
	c := parse(t, minimal+`
domains:
  - &first {name: 007, table: t, key: [no, createdAt]}
  - {<<: *first, name: 1e3}
outbox: {retention: 7d, messages: off, max_payload: 1.5 KiB, tables: [{table: box, key: ref}]}
streams: {max_len: 010_000}
replay: {window: 0, max_wal: 3GB}
patrol:
`)
	key := []string{"no", "createdAt"}
	want := Default()
	want.Postgres.URL, want.Redis.URL = c.Postgres.URL, c.Redis.URL
	want.Domains = []Domain{{Name: "007", Table: "t", Key: key}, {Name: "1e3", Table: "t", Key: key}}
	want.Outbox.Retention, want.Outbox.Messages, want.Outbox.MaxPayload = 7*24*time.Hour, false, 1536
	want.Outbox.Tables = []OutboxTable{{Table: "box", ID: "id", Topic: "aggregatetype", Key: "ref", Type: "type", Payload: "payload"}}
	want.Streams.MaxLen, want.Replay = 10_000, Replay{MaxWAL: 3e9}
	if !reflect.DeepEqual(*c, want) {
		t.Errorf("got  %+v\nwant %+v", *c, want)
	}
}

func TestRulesGetUniqueNamesAndDefaults(t *testing.T) {
	rules := parse(t, minimal+`
rules:
  - {table: t, delete: [a]}
  - {name: t, event: e, delete: [a]}
  - {event: e, delete: [a], each_day: {from: a, to: b, as: day}}
`).Rules
	if rules[0].Name != "t_2" || rules[1].Name != "t" || rules[2].Name != "e" || rules[2].EachDay.MaxDays != 366 {
		t.Errorf("got %+v", rules)
	}
}

func TestVariablesExpandOnceAndStayText(t *testing.T) {
	t.Setenv("TRICKY", "a: [b] #${EMPTY}\n")
	t.Setenv("EMPTY", "")
	for written, want := range map[string]string{
		"x${TRICKY}": "xa: [b] #${EMPTY}", "x${EMPTY}": "x", "${EMPTY:-d}": "d", "${NEVER_SET:-a:b}${NEVER_SET:-}": "a:b",
		"$${EMPTY}": "${EMPTY}", "$5$$": "$5$$",
	} {
		if got := parse(t, minimal+"rules: [{event: e, delete: ['"+written+"']}]").Rules[0].Delete[0]; got != want {
			t.Errorf("%s became %q, want %q", written, got, want)
		}
	}
}

func TestEnvironmentOverridesTheFile(t *testing.T) {
	t.Setenv("FENCEPOST_POSTGRES_URL", "host=localhost dbname=env\n")
	t.Setenv("FENCEPOST_REDIS_URL", "rediss://localhost")
	t.Setenv("FENCEPOST_REDIS_TLS_CA_FILE", "ca.pem")
	t.Setenv("FENCEPOST_REDIS_SHARDS", "4")
	t.Setenv("FENCEPOST_REDIS_PORT", "tcp://set-by-kubernetes")
	file := filepath.Join(t.TempDir(), "config")
	if err := os.WriteFile(file, []byte("redis:\n  url: ${NEVER_SET}\n  shards: 2\n  prefix: file\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for path, prefix := range map[string]string{"": "fencepost", file: "file"} {
		c, err := Load(path)
		if err != nil {
			t.Fatal(err)
		}
		if c.Postgres.URL != "host=localhost dbname=env" || c.Redis.TLS.CAFile != "ca.pem" || c.Redis.Shards != 4 || c.Redis.Prefix != prefix {
			t.Errorf("file %q: got %+v", path, c)
		}
	}
	if shards := parse(t, minimal).Redis.Shards; shards != 1 {
		t.Errorf("Parse took %d shards from the environment", shards)
	}
	t.Setenv("FENCEPOST_REDIS_SHARDS", "many")
	if _, err := Load(file); err == nil || !strings.Contains(err.Error(), "from FENCEPOST_REDIS_SHARDS") {
		t.Errorf("got %v", err)
	}
}

func TestAnUnreadableFileIsAConfigError(t *testing.T) {
	for _, path := range []string{t.TempDir(), filepath.Join(t.TempDir(), "absent.yaml")} {
		_, err := Load(path)
		if _, ok := errors.AsType[*Error](err); !ok || !strings.Contains(err.Error(), path) {
			t.Errorf("%s: got %v", path, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(read(f, examplePath)))
	f.Add([]byte(minimal + "log: &a {<<: [*a, *a]}"))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := Parse(data)
		if _, typed := errors.AsType[*Error](err); typed == (c != nil) {
			t.Errorf("got %v and %v", c, err)
		}
	})
}
