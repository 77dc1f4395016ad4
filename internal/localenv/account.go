package localenv

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// account is the user that PostgreSQL runs as, since it refuses to run as root.
// With no credential it is the current user.
type account struct{ credential *syscall.Credential }

func postgresAccount() (account, error) {
	if os.Geteuid() != 0 {
		return account{}, nil
	}
	for _, name := range []string{"postgres", "nobody"} {
		u, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.ParseUint(u.Uid, 10, 32)
		gid, gidErr := strconv.ParseUint(u.Gid, 10, 32)
		if uidErr == nil && gidErr == nil {
			return account{&syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}, nil
		}
	}
	return account{}, errors.New("PostgreSQL cannot run as root, and there is no user named postgres or nobody: create one, or run as an ordinary user")
}

// tempDir makes a directory that the account owns and can reach.
func (a account) tempDir() (string, error) {
	parent := os.TempDir()
	if a.credential != nil && !reachableByAll(parent) {
		parent = "/tmp"
	}
	dir, err := os.MkdirTemp(parent, "fencepost-pg-")
	if err != nil {
		return "", err
	}
	return dir, a.own(dir)
}

func reachableByAll(dir string) bool {
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if info, err := os.Stat(dir); err != nil || info.Mode()&0o001 == 0 {
			return false
		}
	}
	return true
}

// own gives the account a file, or a directory and all below it.
func (a account) own(root string) error {
	if a.credential == nil {
		return nil
	}
	return filepath.WalkDir(root, func(name string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return os.Lchown(name, int(a.credential.Uid), int(a.credential.Gid))
	})
}

func (a account) writeFile(name, content string) error {
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		return err
	}
	return a.own(name)
}

// start runs a server program in dir, shielded from the caller's PG* variables and locale.
func (a account) start(dir, program string, args ...string) (*Process, error) {
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	for _, variable := range os.Environ() {
		if !strings.HasPrefix(variable, "PG") {
			cmd.Env = append(cmd.Env, variable)
		}
	}
	cmd.Env = append(cmd.Env, "LC_ALL=C")
	// SIGQUIT, unlike SIGKILL, lets the postmaster free its shared memory.
	cmd.SysProcAttr = childAttr(syscall.SIGQUIT)
	cmd.SysProcAttr.Credential = a.credential
	return launch(cmd)
}
