package rules

import (
	"encoding/json"
	"strings"
)

// object is a JSON object whose members keep their text, so that numbers lose no digit.
type object map[string]json.RawMessage

// parseObject gives anything but a JSON object no members.
func parseObject(text []byte) object {
	var members object
	if json.Unmarshal(text, &members) != nil {
		return nil
	}
	return members
}

// lookup finds a string, number or boolean. A dot descends, unless a member has that very name.
func (o object) lookup(name string) value {
	raw, ok := o[name]
	if !ok {
		if outer, inner, dotted := strings.Cut(name, "."); dotted {
			return parseObject(o[outer]).lookup(inner)
		}
		return value{}
	}
	switch raw[0] {
	case 'n', '{', '[':
		return value{}
	case '"':
		var text string
		if json.Unmarshal(raw, &text) != nil {
			return value{}
		}
		raw = []byte(text)
	}
	return value{text: raw, known: true}
}
