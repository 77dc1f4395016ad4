// Package testenv gives tests real servers that are cleaned up with the test.
// A package that uses Database or Binary must call Main from its TestMain.
package testenv

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
)

const deadline = time.Minute

// shared is what outlives single tests.
var shared struct {
	sync.Mutex
	cleanups []func() error
	binaries map[string]func() (string, error)
}

func atExit(cleanup func() error) {
	shared.Lock()
	defer shared.Unlock()
	shared.cleanups = append(shared.cleanups, cleanup)
}

var serverSetting = regexp.MustCompile(`^FENCEPOST_(POSTGRES|REDIS|RULES_REDIS|HTTP)_`)

// Main runs the tests, closes what they shared, checks for leaked goroutines and exits.
func Main(m *testing.M, options ...goleak.Option) {
	// A developer's own settings must not redirect a test to real servers. A
	// test binary that a test re-executes keeps the settings it was given.
	const cleaned = "FENCEPOST_TEST_CLEANED"
	if os.Getenv(cleaned) == "" {
		for _, variable := range os.Environ() {
			if name, _, _ := strings.Cut(variable, "="); serverSetting.MatchString(name) {
				_ = os.Unsetenv(name)
			}
		}
		_ = os.Setenv(cleaned, "1")
	}
	code := m.Run()
	var err error
	for _, cleanup := range shared.cleanups {
		err = errors.Join(err, cleanup())
	}
	if code == 0 {
		err = errors.Join(err, findLeaks(options))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "after the tests:", err)
		code = 1
	}
	os.Exit(code)
}

// findLeaks allows goroutines longer to wind down than goleak does, for loaded machines.
func findLeaks(options []goleak.Option) error {
	for start := time.Now(); ; {
		if err := goleak.Find(options...); err == nil || time.Since(start) > 20*time.Second {
			return err
		}
	}
}

var notInName = regexp.MustCompile(`[^a-z0-9]+`)

// Name returns a new name on each call: at most 32 characters, and valid as a
// slot, an unquoted SQL identifier and a Redis prefix.
func Name(t testing.TB) string {
	test := notInName.ReplaceAllString(strings.ToLower(strings.TrimPrefix(t.Name(), "Test")), "_")
	return fmt.Sprintf("t_%.19s_%.10s", test, strings.ToLower(rand.Text()))
}

// Eventually fails the test unless cond becomes true within a minute.
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	start := time.Now()
	for pause := time.Millisecond; !cond(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Since(start) > deadline {
			t.Fatalf("gave up after %s waiting for: %s", deadline, what)
		}
		time.Sleep(pause)
	}
}

// Binary returns the path of cmd/<name>. Unless scripts/test.sh has built it for all packages, it does that once for this one.
func Binary(t testing.TB, name string) string {
	t.Helper()
	if dir := os.Getenv("FENCEPOST_TEST_COMMANDS"); dir != "" {
		return filepath.Join(dir, name)
	}
	shared.Lock()
	if shared.binaries == nil {
		shared.binaries = map[string]func() (string, error){}
	}
	build, ok := shared.binaries[name]
	if !ok {
		build = sync.OnceValues(func() (string, error) {
			dir, err := os.MkdirTemp("", "fencepost-bin-")
			if err != nil {
				return "", err
			}
			atExit(func() error { return os.RemoveAll(dir) })
			return localenv.Build(context.Background(), dir, "github.com/fencepost-cdc/fencepost/cmd/"+name)
		})
		shared.binaries[name] = build
	}
	shared.Unlock()
	program, err := build()
	check(t, err)
	return program
}

// Process starts a program that is killed when the test ends. A failed test logs its output.
func Process(t testing.TB, program string, args []string, env ...string) *localenv.Process {
	t.Helper()
	p, err := localenv.StartProcess(program, args, env...)
	check(t, err)
	t.Cleanup(p.Kill)
	logOnFailure(t, program, p.Output)
	return p
}

// Proxy starts a fault-injecting proxy in front of addr.
func Proxy(t testing.TB, addr string) *localenv.Proxy {
	t.Helper()
	p, err := localenv.StartProxy(addr)
	check(t, err)
	closeWith(t, p)
	return p
}

// Certificates makes a private CA with a server and a client certificate.
func Certificates(t testing.TB) *localenv.Certificates {
	t.Helper()
	c, err := localenv.NewCertificates(t.TempDir())
	check(t, err)
	return c
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func closeWith(t testing.TB, c io.Closer) {
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Errorf("close %T: %v", c, err)
		}
	})
}

func logOnFailure(t testing.TB, name string, output func() string) {
	t.Cleanup(func() {
		if t.Failed() {
			text := output()
			t.Logf("last output of %s:\n%s", name, text[max(0, len(text)-4000):])
		}
	})
}
