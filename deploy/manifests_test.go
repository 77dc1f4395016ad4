// Package deploy holds the files that run Fencepost in production, and tests them against the programs.
package deploy

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	return string(data)
}

func matches(t *testing.T, pattern, text string) (found []string) {
	t.Helper()
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	if len(found) == 0 {
		t.Fatalf("nothing matches %s", pattern)
	}
	return slices.Compact(slices.Sorted(slices.Values(found)))
}

func TestComposeConfigInvalidatesItsTable(t *testing.T) {
	r := rig.New(t, rig.Options{Schema: read(t, "compose/schema.sql"), Config: read(t, "compose/fencepost.yaml")})
	r.Start()
	r.Exec(`UPDATE rooms SET name = 'Hall', version = 2 WHERE id = 1`)
	r.Sync()
	if fence := r.Fence("room", "1"); fence.Version.N != 2 {
		t.Errorf("%+v", fence)
	}
}

func TestComposeEnvironmentIsRead(t *testing.T) {
	var compose struct {
		Services map[string]struct{ Environment map[string]string }
	}
	check(t, yaml.Unmarshal([]byte(read(t, "compose/compose.yaml")), &compose))
	for name, value := range compose.Services["worker"].Environment {
		if strings.HasPrefix(value, "${") {
			value = "given"
		}
		t.Setenv(name, value)
	}
	t.Setenv("FENCEPOST_HTTP_LISTEN", matches(t, `FENCEPOST_HTTP_LISTEN=(\S+)`, read(t, "Dockerfile"))[0])
	cfg, err := config.Load("compose/fencepost.yaml")
	check(t, err)
	if cfg.HTTP != (config.HTTP{Listen: ":9455", AdminToken: "given"}) {
		t.Errorf("%+v", cfg.HTTP)
	}
}

func TestKubernetesCommandsAndProbesWork(t *testing.T) {
	r := rig.New(t, rig.Options{Schema: read(t, "compose/schema.sql"), Config: read(t, "kubernetes/fencepost.yaml")})
	w, manifest := r.Start(), read(t, "kubernetes/worker.yaml")
	for _, path := range matches(t, `httpGet: \{path: ([^,]+)`, manifest) {
		if code, body := w.Get(path); code != 200 {
			t.Errorf("%s: %d %s", path, code, body)
		}
	}
	if port := matches(t, `containerPort: (\d+)`, manifest)[0]; !strings.Contains(read(t, r.ConfigPath), `listen: ":`+port+`"`) {
		t.Errorf("the config does not listen on port %s", port)
	}
	command := func(file string) []string {
		words := matches(t, `command: \[(.*)\]`, read(t, file))[0]
		return strings.Split(strings.ReplaceAll(words, "/etc/fencepost/fencepost.yaml", r.ConfigPath), ", ")
	}
	if run := command("kubernetes/worker.yaml"); !slices.Equal(run, []string{"cdcworker", "run", "-c", r.ConfigPath}) {
		t.Errorf("the Deployment runs %v, which is not what was tested", run)
	}
	if patrol := command("kubernetes/patrol.yaml"); !strings.Contains(r.MustRun(patrol[0], patrol[1:]...), "room") {
		t.Error("the CronJob's command patrols no domain")
	}
}

func TestEveryAlertHasATestAndAnEntryInTheManual(t *testing.T) {
	for _, alert := range matches(t, `alert: (\w+)`, read(t, "prometheus/alerts.yaml")) {
		if !strings.Contains(read(t, "prometheus/alerts_test.yaml"), `"`+alert+`"`) || !strings.Contains(read(t, "../docs/metrics.md"), "`"+alert+"`") {
			t.Errorf("%s is missing from alerts_test.yaml or docs/metrics.md", alert)
		}
	}
}
