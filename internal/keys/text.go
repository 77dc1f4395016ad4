// Package keys is the one place that turns key values into text and text into Redis key names.
// The worker, the client and the patrol all go through it, so they cannot disagree.
package keys

import (
	"fmt"
	"strings"
)

// MaxText bounds a key's text. A row with a longer key resets its whole domain instead.
const MaxText = 64 << 10

var unescape = strings.NewReplacer("%3A", ":", "%25", "%")

// AppendPart appends one column's PostgreSQL text to dst, escaping '%' and ':'.
func AppendPart[T string | []byte](dst []byte, part T) []byte {
	for i := range len(part) {
		switch c := part[i]; c {
		case '%':
			dst = append(dst, "%25"...)
		case ':':
			dst = append(dst, "%3A"...)
		default:
			dst = append(dst, c)
		}
	}
	return dst
}

// Join returns the text of the key made of parts.
func Join(parts ...string) string {
	text := make([]byte, 0, 64)
	for i, part := range parts {
		if i > 0 {
			text = append(text, ':')
		}
		text = AppendPart(text, part)
	}
	return string(text)
}

// Split is the inverse of Join. It refuses text that Join cannot have written.
func Split(text string) ([]string, error) {
	parts := strings.Split(text, ":")
	if !strings.Contains(text, "%") {
		return parts, nil
	}
	for i, part := range parts {
		parts[i] = unescape.Replace(part)
	}
	if Join(parts...) != text {
		return nil, fmt.Errorf("key %.80q has a %% that starts neither %%25 nor %%3A", text)
	}
	return parts, nil
}
