package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Problem is one mistake in a configuration. It never holds a password or the token.
type Problem struct {
	// Path is like rules[0].delete[1], or empty for the file as a whole.
	Path string
	// Line is 0 if unknown.
	Line       int
	Message    string
	Suggestion string
}

func (p Problem) String() string {
	text := p.Message
	if p.Path != "" {
		text = p.Path + ": " + text
	}
	if p.Line > 0 {
		text = fmt.Sprintf("line %d: %s", p.Line, text)
	}
	if p.Suggestion != "" {
		text += "; " + p.Suggestion
	}
	return text
}

// Error holds every problem found. Commands exit with status 2 on it.
type Error struct {
	// File is empty if there was none.
	File     string
	Problems []Problem
}

func (e *Error) Error() string {
	var text strings.Builder
	text.WriteString("invalid configuration")
	if e.File != "" {
		text.WriteString(" in " + e.File)
	}
	text.WriteString(":")
	for _, problem := range e.Problems {
		text.WriteString("\n  " + problem.String())
	}
	return text.String()
}

// report collects problems, and knows where each value came from.
type report struct {
	problems  []Problem
	lines     map[string]int
	variables map[string]string
	// unread holds the paths whose values could not be read. Validating what stands in for them would only add noise.
	unread map[string]bool
}

func newReport() *report {
	return &report{lines: map[string]int{}, variables: map[string]string{}, unread: map[string]bool{}}
}

func (r *report) add(path, message, suggestion string) {
	problem := Problem{Path: path, Message: message, Suggestion: suggestion}
	for at := path; at != ""; at = at[:max(0, strings.LastIndexAny(at, ".["))] {
		if r.unread[at] {
			return
		}
		if problem.Line == 0 {
			problem.Line = r.lines[at]
		}
	}
	if variable, ok := r.variables[path]; ok {
		problem.Line, problem.Message = 0, message+" (from "+variable+")"
	}
	r.problems = append(r.problems, problem)
}

// unreadable adds a problem, and silences later ones at or below its path.
func (r *report) unreadable(path, message, suggestion string) {
	r.add(path, message, suggestion)
	r.unread[path] = true
}

func (r *report) sorted() []Problem {
	slices.SortStableFunc(r.problems, func(a, b Problem) int { return a.Line - b.Line })
	return r.problems
}

// show quotes a value for a message, unless it may be a misplaced secret.
func show(value string) string {
	if len(value) > 80 || strings.ContainsAny(value, "@=") || strings.Contains(value, "://") || strings.Contains(value, "token") {
		return "the value"
	}
	return strconv.Quote(value)
}

// closest returns the choice that word is probably a slip for, or "".
func closest(word string, choices []string) string {
	word = strings.ToLower(word)
	best, limit := "", min(2+len(word)/8, len(word)-1)
	for _, choice := range choices {
		if distance := levenshtein.ComputeDistance(word, choice); distance <= limit {
			best, limit = choice, distance-1
		}
	}
	return best
}

func item(path string, i int) string { return fmt.Sprintf("%s[%d]", path, i) }

func child(path, key string) string { return strings.TrimPrefix(path+"."+key, ".") }
