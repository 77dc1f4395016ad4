package rules

import (
	"strings"
	"testing"
)

func TestEvents(t *testing.T) {
	const daily = `each_day: {from: a, to: b, as: day, max_days: 3}, delete: ["d:<day>", all]`
	long := strings.Repeat("x", maxKeyValue)
	for _, c := range []struct {
		name, rule, payload string
		want                []string
	}{
		{"numbers keep their text", `delete: ["k:<a>:<b>:<c>"]`, `{"a": 9007199254740993, "b": 1.50 , "c": true}`, []string{"key k:9007199254740993:1.50:true"}},
		{"nested fields", `delete: ["k:<a.b.c>:<x.y>"]`, `{"a": {"b": {"c": "é\n"}}, "x": {"y": 1}, "x.y": 2}`, []string{"key k:é\n:2"}},
		{"hash tags and brackets", `delete: ["{o:<a>}:<<<a>>"]`, `{"a": 1}`, []string{"key {o:1}:<1>"}},
		{"an empty string is a value", `delete: ["k:<a>"]`, `{"a": ""}`, []string{"key k:"}},
		{"values stay text", `delete: ["k:<a>"], delete_matching: ["k:<a>:*"]`, `{"a": "*?[\\"}`, []string{`key k:*?[\`, `pattern k:\*\?\[\\:*`}},
		{"a widened key escapes its own text", `delete: ["k[*]:<a>:<b>"]`, `{"a": "?"}`, []string{`pattern k\[\*\]:\?:*`}},
		{"values that are not scalars", `delete: ["k:<a>:<b>:<c>:<c.d>"]`, `{"a": null, "b": {}, "c": [1]}`, []string{"pattern k:*:*:*:*"}},
		{"a payload that is not JSON", `delete: ["k:<a>"]`, `{"a": 1`, []string{"pattern k:*"}},
		{"never everything", `delete: ["<a>", "<a>:<b>"], delete_matching: ["<c>*"]`, `{"c": ""}`, nil},
		{"a value is literal text", `delete: ["<a>:<b>"]`, `{"a": "*"}`, []string{`pattern \*:*`}},
		{"the longest value", `delete: ["k:<a>"]`, `{"a": "` + long + `"}`, []string{"key k:" + long}},
		{"a longer value", `delete: ["k:<a>:z"]`, `{"a": "` + long + `y"}`, []string{"pattern k:" + long + "*:z"}},
		{"a message", `delete: ["k:<a>"], publish: {channel: "c<a>", message: "m:<a>:<b>"}`, `{"a": "?"}`, []string{"key k:?", "publish c? m:?:*"}},
		{"a message follows a widened key", `delete: ["k:<a>"], publish: {channel: c, message: m}`, `{}`, []string{"pattern k:*", "publish c m after the scan"}},
		{"no channel", `publish: {channel: "c<a>", message: m}`, `{}`, nil},
		{"second deletes", `delete: [k], delete_matching: ["p*"], delete_again_after: 2s`, `{}`, []string{"key k", "key k in 2s", "pattern p*", "pattern p* in 2s"}},
		{"days up to the limit", daily, `{"a": "2028-02-28", "b": "2028-03-01T10:00:00.5Z"}`, []string{"key d:2028-02-28", "key d:2028-02-29", "key d:2028-03-01", "key all"}},
		{"days past the limit", daily, `{"a": "2028-02-28", "b": "2028-03-02"}`, []string{"pattern d:*", "key all"}},
		{"reversed days", daily, `{"a": "2027-01-01", "b": "2026-12-31"}`, []string{"key d:2026-12-31", "key d:2027-01-01", "key all"}},
		{"local and UTC days", daily, `{"a": "2027-03-01", "b": "2027-03-01T23:00:00-05:00"}`, []string{"key d:2027-03-01", "key d:2027-03-02", "key all"}},
		{"an open range", daily, `{"a": "2027-03-01"}`, []string{"pattern d:*", "key all"}},
		{"a message for each day", `each_day: {from: a, to: b, as: day}, publish: {channel: c, message: "<day>"}`, `{"a": "2027-03-01", "b": "2027-03-02"}`, []string{"publish c 2027-03-01", "publish c 2027-03-02"}},
	} {
		same(t, c.name, describe(onEvents(compile(t, "[{event: e, "+c.rule+"}]"), c.payload)), c.want...)
	}
}

func TestActionsDropRepeats(t *testing.T) {
	e := compile(t, `[{event: e, delete: ["k:<a>"]}]`)
	once, twice := onEvents(e, `{"a": 1}`, `{"a": 2}`), onEvents(e, `{"a": 1}`, `{"a": 2}`, `{"a": 1}`)
	if twice.Len() != 2 || twice.Bytes() != once.Bytes() || once.Bytes() == 0 {
		t.Fatalf("%d actions in %d bytes, want 2 in %d", twice.Len(), twice.Bytes(), once.Bytes())
	}
}

func TestOtherEventsCostNothing(t *testing.T) {
	e := compile(t, `[{event: e, delete: ["k:<a>"]}]`)
	var a Actions
	if allocs := testing.AllocsPerRun(10, func() { e.OnEvent(&a, "other", `{"a": 1}`) }); allocs != 0 || a.Len() != 0 {
		t.Fatalf("%v allocations and %d actions", allocs, a.Len())
	}
}

// FuzzTemplate checks that a template's patterns match the key it names, whichever values go missing.
func FuzzTemplate(f *testing.F) {
	f.Add("org:<a>:p:<b>", "*", uint16(1))
	f.Add(`{<a>}<<[\<day>`, `]\`, uint16(2))
	f.Add("<a", "", uint16(0))
	f.Fuzz(func(t *testing.T, text, content string, missing uint16) {
		var r rule
		parsed, err := parseTemplate(text, formKey, "day", r.field)
		if err != nil {
			return
		}
		known := value{text: []byte(content), known: true}
		all, some := make([]value, len(r.fields)), make([]value, len(r.fields))
		for i := range all {
			if all[i] = known; missing&(1<<i) == 0 {
				some[i] = known
			}
		}
		key, keyResult := parsed.render(nil, all, known)
		pattern, result := parsed.render(nil, some, known)
		if keyResult == exact && result == widened && !matches(string(key), string(pattern)) {
			t.Fatalf("%q misses %q", pattern, key)
		}
		if parsed, err = parseTemplate(text, formPattern, "day", r.field); err != nil {
			return
		}
		pattern, _ = parsed.render(nil, some, known)
		if _, err := parseGlob(string(pattern)); err != nil {
			t.Fatalf("values broke the syntax of %q: %v", pattern, err)
		}
	})
}
