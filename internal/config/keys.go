package config

import (
	"reflect"
	"slices"
	"strings"
)

// key is a setting or a section, as the struct tags declare it.
type key struct {
	name string
	typ  reflect.Type
}

func (k key) single() bool { return k.typ.Kind() != reflect.Struct && k.typ.Kind() != reflect.Slice }

// keysOf lists the keys directly in a section.
func keysOf(section reflect.Type) []key {
	var keys []key
	for field := range section.Fields() {
		if field.Anonymous {
			keys = append(keys, keysOf(field.Type)...)
		} else if field.IsExported() {
			keys = append(keys, key{field.Tag.Get("mapstructure"), field.Type})
		}
	}
	return keys
}

// allKeys lists every key under a section by its path, such as rules[].publish.channel.
func allKeys(section reflect.Type, path string) []key {
	var keys []key
	for _, k := range keysOf(section) {
		k.name = child(path, k.name)
		keys = append(keys, k)
		if k.typ.Kind() == reflect.Struct {
			keys = append(keys, allKeys(k.typ, k.name)...)
		} else if k.typ.Kind() == reflect.Slice && k.typ.Elem().Kind() == reflect.Struct {
			keys = append(keys, allKeys(k.typ.Elem(), k.name+"[]")...)
		}
	}
	return keys
}

// suggestKey guesses what an unknown key in a section was meant to be.
func suggestKey(name string, siblings []key) string {
	var names, homes []string
	for _, k := range siblings {
		names = append(names, k.name)
	}
	for _, k := range allKeys(reflect.TypeFor[Config](), "") {
		if k.name == name || strings.HasSuffix(k.name, "."+name) {
			homes = append(homes, k.name)
		}
	}
	if section, _, dotted := strings.Cut(name, "."); dotted && slices.Contains(names, section) {
		return "nest it under " + section + ": instead of using a dot"
	}
	if meant := closest(name, names); meant != "" {
		return "did you mean " + meant + "?"
	}
	suggestion := "the keys here are " + strings.Join(names, ", ")
	if len(homes) > 0 {
		suggestion += "; check the indentation if you meant " + strings.Join(homes, " or ")
	}
	return suggestion
}
