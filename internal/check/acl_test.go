package check

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestEveryCommandOfTheScriptsIsChecked(t *testing.T) {
	scripts, _ := filepath.Glob("../*/lua/*.lua")
	if len(scripts) == 0 {
		t.Fatal("no scripts")
	}
	called := regexp.MustCompile(`call\('(\w+)'`)
	for _, script := range scripts {
		source, err := os.ReadFile(script)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range called.FindAllSubmatch(source, -1) {
			name := strings.ToLower(string(match[1]))
			if !slices.ContainsFunc(workerCommands, func(command string) bool { return strings.Fields(command)[0] == name }) {
				t.Errorf("%s calls %s, which is not in workerCommands", script, name)
			}
		}
	}
}
