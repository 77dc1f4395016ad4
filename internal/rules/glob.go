package rules

import (
	"errors"
	"unicode"
)

// byteSet has one bit for each byte.
type byteSet [4]uint64

var everyByte = byteSet{^uint64(0), ^uint64(0), ^uint64(0), ^uint64(0)}

func (s *byteSet) has(c byte) bool { return s[c/64]&(1<<(c%64)) != 0 }

// token is a star, one byte out of a set, or else the byte char.
type token struct {
	star bool
	set  *byteSet
	char byte
}

func (k token) isLiteral() bool { return !k.star && k.set == nil }

func (k token) accepts(c byte) bool {
	if k.set != nil {
		return k.set.has(c)
	}
	return k.char == c
}

var (
	errOpenEscape = errors.New(`has a \ with nothing to escape; write \\ for a backslash`)
	errOpenClass  = errors.New(`has a [ that is not closed before the next placeholder or the end; write \[ for a bracket`)
	errWideClass  = errors.New("has a character beyond ASCII inside [ ], where Redis compares single bytes; write one pattern for each")
)

// parseGlob reads a pattern as Redis does. The error marks a pattern that was probably not meant
// that way; the tokens are good even then.
func parseGlob(pattern string) (tokens []token, err error) {
	tokens = make([]token, 0, len(pattern))
	for i := 0; i < len(pattern); i++ {
		switch c := pattern[i]; {
		case c == '*':
			if len(tokens) == 0 || !tokens[len(tokens)-1].star {
				tokens = append(tokens, token{star: true})
			}
		case c == '?':
			tokens = append(tokens, token{set: &everyByte})
		case c == '[':
			set, length, classErr := parseClass(pattern[i+1:])
			if classErr != nil {
				err = classErr
			}
			tokens, i = append(tokens, token{set: set}), i+length
		case c == '\\' && i+1 < len(pattern):
			i++
			tokens = append(tokens, token{char: pattern[i]})
		case c == '\\':
			tokens, err = append(tokens, token{char: c}), errOpenEscape
		default:
			tokens = append(tokens, token{char: c})
		}
	}
	return tokens, err
}

// parseClass reads what follows a [, up to and including its ].
func parseClass(text string) (set *byteSet, length int, err error) {
	set = new(byteSet)
	negated := len(text) > 0 && text[0] == '^'
	i := 0
	if negated {
		i++
	}
	for ; i < len(text) && text[i] != ']'; i++ {
		low, high := text[i], text[i]
		if low == '\\' && i+1 < len(text) {
			i++
			low, high = text[i], text[i]
		} else if i+2 < len(text) && text[i+1] == '-' {
			// Redis takes even a ] as the end of a range, and ranges in either order.
			i += 2
			low, high = min(low, text[i]), max(low, text[i])
		}
		if high > unicode.MaxASCII {
			err = errWideClass
		}
		for c := int(low); c <= int(high); c++ {
			set[c/64] |= 1 << (c % 64)
		}
	}
	if negated {
		for word := range set {
			set[word] = ^set[word]
		}
	}
	if i == len(text) {
		return set, i, errOpenClass
	}
	return set, i + 1, err
}

// appendEscaped appends a pattern that matches text alone.
func appendEscaped(dst, text []byte) []byte {
	for _, c := range text {
		switch c {
		case '*', '?', '[', ']', '\\':
			dst = append(dst, '\\')
		}
		dst = append(dst, c)
	}
	return dst
}
