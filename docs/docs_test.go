// Package docs holds the manual, and the tests that keep it true.
package docs

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/rules"
)

var repository = os.DirFS("..")

// files returns the text of every file in the repository whose name ends in suffix.
func files(t *testing.T, suffix string) map[string]string {
	t.Helper()
	texts := map[string]string{}
	err := fs.WalkDir(repository, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && name != "." && (entry.Name()[0] == '.' || entry.Name() == "node_modules" || name == "dist") {
			return fs.SkipDir
		}
		if !entry.IsDir() && strings.HasSuffix(name, suffix) {
			text, err := fs.ReadFile(repository, name)
			texts[name] = string(text)
			return err
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return texts
}

func eachSnippet(t *testing.T, language string, check func(page, snippet string)) {
	t.Helper()
	fenced, found := regexp.MustCompile("(?ms)^ *```"+language+"\n(.*?)^ *```"), 0
	for page, text := range files(t, ".md") {
		for _, match := range fenced.FindAllStringSubmatch(text, -1) {
			found++
			check(page, match[1])
		}
	}
	if found == 0 {
		t.Fatalf("the manual has no %s snippet", language)
	}
}

// Each paragraph of a Go snippet must stand, word for word, in code that is compiled.
func TestGoSnippetsAreCompiledCode(t *testing.T) {
	words := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	var code strings.Builder
	for _, text := range files(t, ".go") {
		code.WriteString(words(text))
	}
	eachSnippet(t, "go", func(page, snippet string) {
		for paragraph := range strings.SplitSeq(snippet, "\n\n") {
			if !strings.Contains(code.String(), words(paragraph)) {
				t.Errorf("%s: this is in no Example function:\n%s", page, paragraph)
			}
		}
	})
}

func TestConfigSnippetsLoad(t *testing.T) {
	t.Setenv("FENCEPOST_POSTGRES_URL", "postgres://app@localhost/app")
	eachSnippet(t, "yaml", func(page, snippet string) {
		// A fragment gets the required URLs from the environment, unless it is about Redis's.
		if t.Setenv("FENCEPOST_REDIS_URL", "redis://localhost:6379/0"); regexp.MustCompile(`(?m)^redis:\n(  .*\n)*  url: redis`).MatchString(snippet) {
			t.Setenv("FENCEPOST_REDIS_URL", "")
		}
		for _, variable := range regexp.MustCompile(`\$\{(\w+)\}`).FindAllStringSubmatch(snippet, -1) {
			t.Setenv(variable[1], "a-value-from-the-environment")
		}
		name := path.Join(t.TempDir(), "fencepost.yaml")
		err := os.WriteFile(name, []byte(snippet), 0o600)
		var cfg *config.Config
		if err == nil {
			cfg, err = config.Load(name)
		}
		if err == nil {
			_, err = rules.New(cfg)
		}
		if err != nil {
			t.Errorf("%s:\n%s\n%v", page, snippet, err)
		}
	})
}

func TestLinksLeadSomewhere(t *testing.T) {
	pages := files(t, ".md")
	link, punctuation := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`), regexp.MustCompile(`[^\w -]`)
	hasHeading := func(page, anchor string) bool {
		for line := range strings.Lines(pages[page]) {
			heading := strings.TrimSpace(punctuation.ReplaceAllString(strings.ToLower(line), ""))
			if line[0] == '#' && strings.ReplaceAll(heading, " ", "-") == anchor {
				return true
			}
		}
		return false
	}
	code := regexp.MustCompile("(?s)```.*?```|`[^`]*`")
	for page, text := range pages {
		for _, match := range link.FindAllStringSubmatch(code.ReplaceAllString(text, ""), -1) {
			target := page
			if match[1] != "" {
				target = path.Join(path.Dir(page), match[1])
			}
			if _, err := fs.Stat(repository, target); err != nil || (match[2] != "" && !hasHeading(target, match[2])) {
				t.Errorf("%s: %s leads nowhere", page, match[0])
			}
		}
	}
}
