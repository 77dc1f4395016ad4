package config

import (
	"math"
	"os"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// reference matches the escape $${, a whole ${NAME} or ${NAME:-default}, or a malformed ${.
var reference = regexp.MustCompile(`\$\$\{|\$\{([A-Za-z_]\w*)(:-(?:[^$}]|\$[^{}])*\$?)?\}|\$\{`)

// expand works on one parsed value, so a variable's content is never read as YAML or expanded again.
func (r *report) expand(text, path string) (expanded string, ok bool) {
	ok = true
	expanded = reference.ReplaceAllStringFunc(text, func(match string) string {
		parts := reference.FindStringSubmatch(match)
		name, fallback := parts[1], parts[2]
		value, set := os.LookupEnv(name)
		switch {
		case match == "$${":
			return "${"
		case name == "":
			r.unreadable(path, "${ does not start a ${VAR} or ${VAR:-default}", "write $${ for a literal ${")
		case value == "" && fallback != "":
			return strings.TrimPrefix(fallback, ":-")
		case set:
			return strings.TrimRight(value, "\r\n")
		default:
			r.unreadable(path, "the variable "+name+" is not set", "set it, or write ${"+name+":-default}")
		}
		ok = false
		return ""
	})
	return expanded, ok
}

// convert reads text as the key's type, whatever YAML would take it for. It returns nil if it cannot.
func (r *report) convert(text string, typ reflect.Type, path string) any {
	word := strings.TrimSpace(text)
	var wanted, suggestion string
	switch typ {
	case reflect.TypeFor[time.Duration]():
		if d, ok := parseDuration(word); ok {
			return d
		}
		wanted, suggestion = "a duration", "write a number and a unit, such as 500ms, 30s, 5m, 1h30m or 7d"
		if _, err := strconv.ParseFloat(word, 64); err == nil {
			wanted, suggestion = "a duration: it has no unit", "write "+word+"s for seconds, or use ms, m, h or d"
		}
	case reflect.TypeFor[Size]():
		if size, ok := parseSize(word); ok {
			return size
		}
		wanted, suggestion = "a size", "write a number and a unit, such as 512kB, 1MiB or 2GB"
	case reflect.TypeFor[int]():
		if n, err := strconv.Atoi(strings.ReplaceAll(word, "_", "")); err == nil {
			return n
		}
		wanted, suggestion = "a whole number", "write digits only"
	case reflect.TypeFor[bool]():
		switch strings.ToLower(word) {
		case "true", "yes", "on", "1":
			return true
		case "false", "no", "off", "0":
			return false
		}
		wanted, suggestion = "a boolean", "write true or false"
	default:
		return text
	}
	r.unreadable(path, show(text)+" is not "+wanted, suggestion)
	return nil
}

var days = regexp.MustCompile(`^(\d{1,5})d$`)

func parseDuration(text string) (time.Duration, bool) {
	if match := days.FindStringSubmatch(text); match != nil {
		n, err := strconv.Atoi(match[1])
		return time.Duration(n) * 24 * time.Hour, err == nil
	}
	d, err := time.ParseDuration(text)
	return d, err == nil
}

var (
	sizeSyntax = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([a-z]+)$`)
	sizeUnits  = map[string]float64{
		"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
		"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
	}
)

func parseSize(text string) (Size, bool) {
	match := sizeSyntax.FindStringSubmatch(strings.ToLower(text))
	if match == nil {
		return 0, text == "0"
	}
	number, err := strconv.ParseFloat(match[1], 64)
	unit, known := sizeUnits[match[2]]
	if err != nil || !known || number*unit >= math.MaxInt64 {
		return 0, false
	}
	return Size(math.Round(number * unit)), true
}
