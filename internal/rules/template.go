package rules

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

const (
	maxTemplate     = 1024
	maxPlaceholders = 16
	// A longer value is cut, and a wildcard stands for the rest.
	maxKeyValue, maxMessageValue = 1024, 16 << 10
)

// form says how a template's own text is read.
type form uint8

const (
	formKey form = iota
	formPattern
	// formText is a channel or a message.
	formText
)

// dayField is the field of each_day's placeholder.
const dayField = -1

// template is literals[0], fields[0], literals[1] and so on, ending in a literal.
type template struct {
	form     form
	literals []string
	// globs holds the literals as they are written in a pattern.
	globs  []string
	fields []int
	daily  bool
	// anchored means that the literals hold a letter or a digit. Without one, *:* is all that is left.
	anchored bool
}

// value is a column or a payload field. The zero value stands for NULL, missing and unknown.
type value struct {
	text  []byte
	known bool
}

// parseTemplate reads <name> as a placeholder and << as a literal <. It numbers names with field.
func parseTemplate(text string, form form, day string, field func(name string) int) (*template, error) {
	if len(text) > maxTemplate {
		return nil, fmt.Errorf("is longer than %d bytes; shorten it", maxTemplate)
	}
	t := &template{form: form, literals: []string{""}}
	for {
		literal, rest, found := strings.Cut(text, "<")
		t.literals[len(t.fields)] += literal
		if !found {
			break
		}
		if strings.HasPrefix(rest, "<") {
			t.literals[len(t.fields)] += "<"
			text = rest[1:]
			continue
		}
		name, rest, closed := strings.Cut(rest, ">")
		switch {
		case !closed || strings.Contains(name, "<"):
			return nil, errors.New("has a < that is not closed; write <name> for a value, or << for a literal <")
		case name == "" || name != strings.TrimSpace(name):
			return nil, fmt.Errorf("has the placeholder %q; write a name between < and >, with no spaces around it", "<"+name+">")
		case len(t.fields) == maxPlaceholders:
			return nil, fmt.Errorf("has more than %d placeholders; use fewer", maxPlaceholders)
		case name == day:
			t.fields, t.daily = append(t.fields, dayField), true
		default:
			t.fields = append(t.fields, field(name))
		}
		t.literals, text = append(t.literals, ""), rest
	}
	return t, t.prepareGlobs()
}

func (t *template) prepareGlobs() error {
	for _, glob := range t.literals {
		if t.form != formPattern {
			glob = string(appendEscaped(nil, []byte(glob)))
		}
		// Each literal must be whole, or the value after it would be read as pattern syntax.
		tokens, err := parseGlob(glob)
		if err != nil {
			return err
		}
		t.globs = append(t.globs, glob)
		t.anchored = t.anchored || slices.ContainsFunc(tokens, func(k token) bool {
			return k.isLiteral() && (k.char > unicode.MaxASCII || unicode.IsLetter(rune(k.char)) || unicode.IsDigit(rune(k.char)))
		})
	}
	return nil
}

// outcome says what became of a template.
type outcome uint8

const (
	exact outcome = iota
	// widened means that a wildcard stands for a value, so that a key has become a pattern.
	widened
	// tooWide is a pattern with nothing left to tell its keys from anyone else's.
	tooWide
)

// render appends the template to dst. In a pattern, values match only themselves.
func (t *template) render(dst []byte, values []value, day value) ([]byte, outcome) {
	limit := maxKeyValue
	if t.form == formText {
		limit = maxMessageValue
	}
	at := func(field int) value {
		if field == dayField {
			return day
		}
		return values[field]
	}
	result, anchored := exact, t.anchored
	for _, field := range t.fields {
		v := at(field)
		if !v.known || len(v.text) > limit {
			result = widened
		}
		anchored = anchored || len(v.text) > 0
	}
	literals := t.literals
	pattern := t.form == formPattern || t.form == formKey && result == widened
	if pattern {
		if literals = t.globs; !anchored {
			return dst, tooWide
		}
	}
	for i, field := range t.fields {
		dst = append(dst, literals[i]...)
		v := at(field)
		if text := v.text[:min(len(v.text), limit)]; pattern {
			dst = appendEscaped(dst, text)
		} else {
			dst = append(dst, text...)
		}
		if !v.known || len(v.text) > limit {
			dst = append(dst, '*')
		}
	}
	return append(dst, literals[len(t.fields)]...), result
}
