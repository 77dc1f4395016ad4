package scaffold

import (
	_ "embed"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"text/template"

	"github.com/fencepost-cdc/fencepost/internal/connect"
)

//go:embed config.yaml.tmpl
var fileSource string

var (
	fileTemplate = template.Must(template.New("config").Funcs(template.FuncMap{"scalar": scalar, "comment": comment}).Parse(fileSource))
	plainScalar  = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_.-]*$`)
	yamlWords    = []string{"null", "true", "false", "yes", "no", "on", "off", "y", "n"}
)

// URL is a server's address, and the variable that can stand for it.
type URL struct {
	Value, Variable string
	// FromVariable is set if the value was taken from the environment.
	FromVariable bool
}

// Secret reports whether the URL may hold a password, and so is not written to the file.
func (u URL) Secret() bool { return connect.Redact(u.Value) != u.Value }

// YAML is the URL as the file has it.
func (u URL) YAML() string {
	if u.FromVariable || u.Secret() {
		return "${" + u.Variable + "}"
	}
	return scalar(u.Value)
}

// Servers are the addresses for the file. Replication may be empty.
type Servers struct {
	Postgres, Replication, Redis URL
	RedisMode                    string
}

// Write writes the configuration file.
func (d *Draft) Write(w io.Writer, servers Servers) error {
	return fileTemplate.Execute(w, struct {
		*Draft
		Servers
	}{d, servers})
}

// scalar quotes text so that neither YAML nor the expansion of variables changes it.
func scalar(text string) string {
	text = strings.ReplaceAll(text, "${", "$${")
	switch {
	case plainScalar.MatchString(text) && !slices.Contains(yamlWords, strings.ToLower(text)):
		return text
	case strings.ContainsFunc(text, unprintable):
		return strconv.Quote(text) // YAML knows all of Go's escapes
	}
	return "'" + strings.ReplaceAll(text, "'", "''") + "'"
}

// comment keeps a name with a line break in it from ending the comment.
func comment(text string) string {
	if strings.ContainsFunc(text, unprintable) {
		return strconv.Quote(text)
	}
	return text
}

func unprintable(r rune) bool { return !strconv.IsPrint(r) }
