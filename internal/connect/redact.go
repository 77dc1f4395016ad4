package connect

import (
	"net/url"
	"regexp"
	"strings"
)

const hidden = "xxxxx"

var (
	scheme        = regexp.MustCompile(`^[a-z][a-z0-9+]*://`)
	secretKeyword = regexp.MustCompile(`(?is)(password\s*=\s*)('(?:\\.|[^'\\])*'?|(?:\\.|\S)*)`)
)

// Redact hides the passwords in a PostgreSQL or Redis URL, or in a keyword
// string. Where the text is malformed it hides more, not less.
func Redact(raw string) string {
	prefix := scheme.FindString(raw)
	if prefix == "" {
		if first, _, ok := strings.Cut(raw, "="); raw != "" && (!ok || strings.ContainsAny(first, ":@")) {
			return hidden
		}
		return secretKeyword.ReplaceAllString(raw, "${1}"+hidden)
	}
	rest := raw[len(prefix):]
	if at := strings.LastIndex(rest, "@"); at >= 0 {
		if strings.Contains(rest[:at], "?") {
			// The @ ends a password that holds a ?, or sits in a parameter that may be one.
			return prefix + hidden
		}
		if user, _, hasPassword := strings.Cut(rest[:at], ":"); hasPassword {
			rest = user + ":" + hidden + rest[at:]
		} else if strings.HasPrefix(prefix, "redis") {
			// redis-cli reads a lone word here as the password.
			rest = hidden + rest[at:]
		}
	}
	address, query, hasQuery := strings.Cut(rest, "?")
	if !hasQuery {
		return prefix + address
	}
	parameters := strings.Split(query, "&")
	for i, parameter := range parameters {
		escaped, _, hasValue := strings.Cut(parameter, "=")
		if name, err := url.QueryUnescape(escaped); err != nil || !hasValue {
			parameters[i] = hidden
		} else if strings.Contains(strings.ToLower(name), "password") {
			parameters[i] = escaped + "=" + hidden
		}
	}
	return prefix + address + "?" + strings.Join(parameters, "&")
}
