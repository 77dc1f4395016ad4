package cli

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/spf13/cobra"
)

func run(args ...string) (status int, output string) {
	root := Root("tool", "A tool")
	add := func(parent *cobra.Command, name string, fn func(*cobra.Command) error) {
		parent.AddCommand(&cobra.Command{Use: name, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return fn(cmd) }})
	}
	for name, err := range map[string]error{
		"fine": nil, "fail": errors.New("broken"), "misuse": Usage(errors.New("wrong")), "drift": fmt.Errorf("%w in room", ErrDrift),
	} {
		add(root, name, func(*cobra.Command) error { return err })
	}
	add(root, "signal", func(cmd *cobra.Command) error {
		self, _ := os.FindProcess(os.Getpid())
		if err := self.Signal(syscall.SIGTERM); err != nil {
			return err
		}
		<-cmd.Context().Done()
		return cmd.Context().Err()
	})
	add(root, "prefix", func(cmd *cobra.Command) error {
		env, err := Open(cmd.Context(), cmd)
		if err == nil {
			cmd.Println("prefix", env.Config.Redis.Prefix)
			env.Close()
		}
		return err
	})
	group := &cobra.Command{Use: "group"}
	add(group, "member", func(*cobra.Command) error { return nil })
	root.AddCommand(group)
	var out bytes.Buffer
	return Main(root, args, &out, &out), out.String()
}

func expect(t *testing.T, line string, status int, text string) {
	t.Helper()
	if got, output := run(strings.Fields(line)...); got != status || !strings.Contains(output, text) {
		t.Errorf("%q: status %d and %q, want %d and %q", line, got, output, status, text)
	}
}

func TestExitStatus(t *testing.T) {
	expect(t, "fine", 0, "")
	expect(t, "--help", 0, "Available Commands")
	expect(t, "--version", 0, "tool "+Version())
	expect(t, "completion bash", 0, "complete")
	expect(t, "group member", 0, "")
	expect(t, "fail", 1, "tool: broken")
	expect(t, "signal", 1, "interrupted")
	expect(t, "", 2, "name a command")
	expect(t, "drif", 2, "did you mean drift?")
	expect(t, "group nothing", 2, "use one of member")
	expect(t, "fine extra", 2, "tool fine --help")
	expect(t, "fine --nothing", 2, "unknown flag")
	expect(t, "misuse", 2, "wrong")
	expect(t, "drift", 3, "drift remains in room")
}

func TestWhereTheConfigurationComesFrom(t *testing.T) {
	t.Chdir(t.TempDir())
	write := func(name, content string) {
		if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	// Open dials nothing.
	t.Setenv("FENCEPOST_POSTGRES_URL", "postgres://app@127.0.0.1/app")
	t.Setenv("FENCEPOST_REDIS_URL", "redis://127.0.0.1")
	t.Setenv("FENCEPOST_REDIS_PREFIX", "")
	t.Setenv(configVariable, "")
	expect(t, "prefix", 0, "prefix fencepost")
	write(defaultFile, "redis: {prefix: default}")
	expect(t, "prefix", 0, "prefix default")
	write("variable.yaml", "redis: {prefix: variable}")
	t.Setenv(configVariable, "variable.yaml")
	expect(t, "prefix", 0, "prefix variable")
	write("flag.yaml", "redis: {prefix: flag}")
	expect(t, "prefix -c flag.yaml", 0, "prefix flag")

	expect(t, "prefix -c absent.yaml", 2, "absent.yaml")
	expect(t, "prefix --config=", 2, "empty path")
	write("rule.yaml", `rules: [{table: rooms, delete: ["room:<id"]}]`)
	expect(t, "prefix -c rule.yaml", 2, "rules[0]")
}
