package config

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const maxFileSize = 1 << 20

// parseDocument returns the root mapping, which is empty for an empty file.
func parseDocument(data []byte) (*yaml.Node, *Problem) {
	text, problem := decodeText(data)
	if problem != nil {
		return nil, problem
	}
	var root *yaml.Node
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && root == nil:
			return &yaml.Node{Kind: yaml.MappingNode}, nil
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, syntaxProblem(err, text)
		case isNull(document.Content[0]):
		case root != nil:
			return nil, &Problem{Line: document.Line, Message: "a second YAML document starts here", Suggestion: "remove the --- line"}
		case document.Content[0].Kind != yaml.MappingNode:
			return nil, &Problem{Line: document.Line, Message: "expected YAML keys such as postgres: and redis:", Suggestion: "start from config.example.yaml"}
		default:
			root = document.Content[0]
		}
	}
}

func isNull(node *yaml.Node) bool { return node.ShortTag() == "!!null" }

// decodeText returns UTF-8 with plain newlines and no byte-order mark.
func decodeText(data []byte) (string, *Problem) {
	if len(data) > maxFileSize {
		return "", &Problem{Message: "the file is larger than 1MiB", Suggestion: "check the path given to -c"}
	}
	if wide := wideEncoding(data); wide != nil {
		var err error
		if data, err = wide.NewDecoder().Bytes(data); err != nil || bytes.ContainsRune(data, utf8.RuneError) {
			return "", &Problem{Message: "the file is damaged UTF-16 or UTF-32", Suggestion: "save it as UTF-8"}
		}
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimLeft(string(data), "\ufeff"))
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) {
			return "", &Problem{Line: i + 1, Message: "the text is not UTF-8", Suggestion: "save the file as UTF-8"}
		}
		if strings.ContainsFunc(line, func(r rune) bool { return unicode.IsControl(r) && r != '\t' }) {
			return "", &Problem{Line: i + 1, Message: "the line holds a control character", Suggestion: "remove it, and save the file as UTF-8"}
		}
	}
	return text, nil
}

// wideEncoding recognises UTF-16 and UTF-32 by their mark, or by the zero bytes of an ASCII first character.
func wideEncoding(data []byte) encoding.Encoding {
	if len(data) < 2 {
		return nil
	}
	little := data[1] == 0 || (data[0] == 0xff && data[1] == 0xfe)
	switch {
	case bytes.HasPrefix(data, []byte{0, 0}):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case little && bytes.HasPrefix(data[2:], []byte{0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case little:
		return utf.UTF16(utf.LittleEndian, utf.IgnoreBOM)
	case data[0] == 0 || (data[0] == 0xfe && data[1] == 0xff):
		return utf.UTF16(utf.BigEndian, utf.IgnoreBOM)
	}
	return nil
}

var syntaxError = regexp.MustCompile(`^(?:yaml: )?(?:line (\d+): )?(.*)`)

// syntaxHints find the usual causes of errors that the parser words obscurely.
var syntaxHints = []struct {
	cause      *regexp.Regexp
	suggestion string
}{
	{regexp.MustCompile("(?m)^```"), "remove the Markdown ``` lines"},
	{regexp.MustCompile(`(?m)^ *\t[ \t]*[^#\s]`), "indent with spaces, not tabs"},
	{regexp.MustCompile(`(?m)^[^#"'\n]*\x{a0}`), "replace the no-break space with an ordinary one"},
	{regexp.MustCompile(`(?m)^[^#"'\n]*[^$#"'\n][\[{][^#"'\n]*\$\{`), `inside { } or [ ], put "${VAR}" in quotes`},
}

func syntaxProblem(err error, text string) *Problem {
	match := syntaxError.FindStringSubmatch(err.Error())
	problem := &Problem{Message: "not valid YAML: " + match[2], Suggestion: "check the indentation, and quote values that hold punctuation"}
	problem.Line, _ = strconv.Atoi(match[1])
	for _, hint := range syntaxHints {
		if at := hint.cause.FindStringIndex(text); at != nil {
			problem.Line, problem.Suggestion = 1+strings.Count(text[:at[0]], "\n"), hint.suggestion
			break
		}
	}
	// The parser would quote the anchor's name, which may be a token that starts with *.
	if strings.Contains(match[2], "unknown anchor") {
		problem.Message, problem.Suggestion = "not valid YAML: a value that starts with * names no anchor", "put it in quotes"
	}
	return problem
}
