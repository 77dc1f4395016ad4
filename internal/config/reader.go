package config

import (
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Aliases can make a small file loop or grow without bound.
const maxNodes, maxMergeDepth = 200_000, 16

// reader turns a YAML tree into typed values for viper, reporting whatever does not fit Config.
type reader struct {
	*report
	nodes int
}

// resolve follows an alias. It returns nil once the file has used up its allowance.
func (r *reader) resolve(node *yaml.Node) *yaml.Node {
	if r.nodes++; r.nodes > maxNodes {
		if r.nodes == maxNodes+1 {
			r.add("", fmt.Sprintf("the file expands to more than %d values", maxNodes), "use fewer aliases")
		}
		return nil
	}
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

// value returns nil for a value that is absent or wrong.
func (r *reader) value(node *yaml.Node, typ reflect.Type, path string) any {
	if node = r.resolve(node); node == nil || isNull(node) {
		return nil
	}
	switch {
	case !strings.HasPrefix(node.ShortTag(), "!!"):
		r.unreadable(path, "YAML reads a leading ! as a tag", "put the value in quotes")
	case typ.Kind() == reflect.Struct && node.Kind == yaml.MappingNode:
		return r.mapping(node, typ, path)
	case typ.Kind() == reflect.Struct:
		r.unreadable(path, "expected keys, found "+describe(node), "write them indented below it, such as "+keysOf(typ)[0].name+": ...")
	case typ.Kind() == reflect.Slice && node.Kind == yaml.SequenceNode:
		return r.list(node, typ.Elem(), path)
	case typ.Kind() == reflect.Slice:
		r.unreadable(path, "expected a list, found "+describe(node), "put the items in [ ], or start each with a dash")
	case node.Kind != yaml.ScalarNode:
		r.unreadable(path, "expected a single value, found "+describe(node), "put text that holds [, { or a colon in quotes")
	default:
		if text, ok := r.expand(node.Value, path); ok {
			return r.convert(text, typ, path)
		}
	}
	return nil
}

func describe(node *yaml.Node) string {
	switch node.Kind {
	case yaml.MappingNode:
		return "keys"
	case yaml.SequenceNode:
		return "a list"
	default:
		return "a single value"
	}
}

func (r *reader) list(node *yaml.Node, element reflect.Type, path string) []any {
	values := make([]any, len(node.Content))
	for i, entry := range node.Content {
		r.lines[item(path, i)] = entry.Line
		if isNull(entry) {
			r.unreadable(item(path, i), "the item is empty", "remove it, or quote it if it is the word null")
		}
		values[i] = r.value(entry, element, item(path, i))
	}
	return values
}

func (r *reader) mapping(node *yaml.Node, section reflect.Type, path string) map[string]any {
	keys := keysOf(section)
	values := map[string]any{}
	for _, e := range r.entries(node, path, 0) {
		i := slices.IndexFunc(keys, func(k key) bool { return k.name == e.key.Value })
		if i < 0 {
			r.unknown(e.key, keys, path)
			continue
		}
		at := child(path, keys[i].name)
		r.lines[at] = e.key.Line
		// An overridden value is not read, so it may name a variable that is unset.
		if _, overridden := r.variables[at]; overridden {
			continue
		}
		if value := r.value(e.value, keys[i].typ, at); value != nil {
			values[keys[i].name] = value
		}
	}
	return values
}

type entry struct{ key, value *yaml.Node }

// entries lists a mapping's own entries, then those that << merges in and it does not override.
func (r *reader) entries(node *yaml.Node, path string, depth int) []entry {
	var entries []entry
	var merged []*yaml.Node
	seen := map[string]int{}
	for pair := range slices.Chunk(node.Content, 2) {
		name, value := r.resolve(pair[0]), pair[1]
		switch {
		case name == nil:
			return nil
		case name.ShortTag() == "!!merge" && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case name.ShortTag() == "!!merge":
			merged = append(merged, value)
		case seen[name.Value] > 0:
			r.keyProblem(name, path, fmt.Sprintf("the key is already set on line %d", seen[name.Value]), "keep one of them")
		default:
			seen[name.Value] = name.Line
			entries = append(entries, entry{name, value})
		}
	}
	for _, source := range merged {
		if source = r.resolve(source); source == nil {
			return nil
		}
		if source.Kind != yaml.MappingNode || depth == maxMergeDepth {
			r.unreadable(path, "<< must name keys that do not include themselves", "write the keys out")
			return nil
		}
		for _, e := range r.entries(source, path, depth+1) {
			if seen[e.key.Value] == 0 {
				seen[e.key.Value] = e.key.Line
				entries = append(entries, e)
			}
		}
	}
	return entries
}

// keyStart stops where a secret could begin, as in {admin_token:secret}.
var keyStart = regexp.MustCompile(`^[\w.-]{0,40}`)

func (r *reader) unknown(name *yaml.Node, siblings []key, path string) {
	shown := keyStart.FindString(name.Value)
	suggestion := suggestKey(shown, siblings)
	if shown != name.Value {
		suggestion = "write key: value, with a space after the colon and only ordinary spaces before the key"
	}
	r.keyProblem(name, path, "unknown key", suggestion)
}

func (r *reader) keyProblem(name *yaml.Node, path, message, suggestion string) {
	shown := keyStart.FindString(name.Value)
	if shown != name.Value {
		shown += "…"
	}
	r.problems = append(r.problems, Problem{Path: child(path, shown), Line: name.Line, Message: message, Suggestion: suggestion})
}
