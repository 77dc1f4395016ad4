package localenv

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// BinEnv names the environment variable that picks PostgreSQL's bin directory.
const BinEnv = "FENCEPOST_TEST_PG_BIN"

const oldestPostgres = 14

// PostgresBin returns the directory that holds initdb and postgres.
func PostgresBin() (string, error) {
	if dir := os.Getenv(BinEnv); dir != "" {
		if !hasServer(dir) {
			return "", fmt.Errorf("%s=%s: that directory has no initdb and postgres programs", BinEnv, dir)
		}
		return filepath.Abs(dir)
	}
	return systemPostgres()
}

var systemPostgres = sync.OnceValues(func() (string, error) {
	for _, dir := range systemDirs() {
		if hasServer(dir) && majorVersion(dir) >= oldestPostgres {
			return dir, nil
		}
	}
	return "", fmt.Errorf("PostgreSQL %d or later not found: run `make servers`, or set %s to its bin directory", oldestPostgres, BinEnv)
})

// systemDirs lists likely bin directories, best first. scripts/servers.sh looks in the same places.
var systemDirs = sync.OnceValue(func() []string {
	var dirs []string
	if out, err := exec.Command("pg_config", "--bindir").Output(); err == nil {
		dirs = append(dirs, strings.TrimSpace(string(out)))
	}
	if initdb, err := exec.LookPath("initdb"); err == nil {
		dirs = append(dirs, filepath.Dir(initdb))
	}
	for _, pattern := range []string{
		"/usr/lib/postgresql/*/bin",
		"/usr/pgsql-*/bin",
		"/opt/homebrew/opt/postgresql*/bin",
		"/usr/local/opt/postgresql*/bin",
		"/home/linuxbrew/.linuxbrew/opt/postgresql*/bin",
		"/Applications/Postgres.app/Contents/Versions/*/bin",
	} {
		matches, _ := filepath.Glob(pattern) // Only a malformed pattern fails.
		slices.Reverse(matches)
		dirs = append(dirs, matches...)
	}
	return dirs
})

// Tool finds a PostgreSQL client program such as psql or pgbench. Server-only
// builds have none, so it falls back to the system's.
func Tool(name string) (string, error) {
	bin, err := PostgresBin()
	if err != nil {
		return "", err
	}
	for _, dir := range append([]string{bin}, systemDirs()...) {
		if program := filepath.Join(dir, name); executable(program) {
			return program, nil
		}
	}
	if program, err := exec.LookPath(name); err == nil {
		return program, nil
	}
	return "", fmt.Errorf("%s not found: run `make servers` to install PostgreSQL's client programs", name)
}

func redisServer() (string, error) {
	for _, name := range []string{
		"redis-server",
		"/opt/homebrew/bin/redis-server",
		"/usr/local/bin/redis-server",
		"/home/linuxbrew/.linuxbrew/bin/redis-server",
	} {
		if program, err := exec.LookPath(name); err == nil {
			return program, nil
		}
	}
	return "", errors.New("redis-server not found: run `make servers`, or put Redis 7 or later on PATH")
}

func hasServer(dir string) bool {
	return executable(filepath.Join(dir, "initdb")) && executable(filepath.Join(dir, "postgres"))
}

func executable(program string) bool {
	info, err := os.Stat(program)
	return err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0
}

var firstNumber = regexp.MustCompile(`\d+`)

// majorVersion is 0 if the server does not run.
func majorVersion(dir string) int {
	out, err := exec.Command(filepath.Join(dir, "postgres"), "--version").Output()
	if err != nil {
		return 0
	}
	major, _ := strconv.Atoi(firstNumber.FindString(string(out)))
	return major
}
