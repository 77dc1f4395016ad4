package mapping

import (
	"encoding/json"
	"testing"
)

func FuzzParseMessage(f *testing.F) {
	f.Add([]byte(`{"topic": "t", "key": 9007199254740993, "type": "x", "payload": {"a": [1]}}`))
	f.Add([]byte(`{"topic": "t"} trailing`))
	f.Add([]byte("\xff\x00"))
	f.Fuzz(func(t *testing.T, content []byte) {
		row, err := parseMessage(content)
		if err != nil && row.Payload != string(content) {
			t.Fatalf("%q was refused, and not kept whole", content)
		}
		if err == nil && (!json.Valid(content) || !json.Valid([]byte(row.Payload))) {
			t.Fatalf("%q was accepted with payload %q", content, row.Payload)
		}
	})
}
