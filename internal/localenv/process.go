package localenv

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Process is a running child whose output is captured. On Linux it dies with its parent.
type Process struct {
	cmd  *exec.Cmd
	out  output
	done chan struct{}
	err  error
}

// StartProcess runs a program with env (NAME=value) added to the environment.
// It withholds inherited FENCEPOST_* settings, which could point the child at real servers.
func StartProcess(program string, args []string, env ...string) (*Process, error) {
	cmd := exec.Command(program, args...)
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "FENCEPOST_") && !strings.HasPrefix(variable, "FENCEPOST_TEST_")
	}), env...)
	cmd.SysProcAttr = childAttr(syscall.SIGKILL)
	return launch(cmd)
}

func launch(cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, done: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.out, &p.out
	cmd.WaitDelay = 10 * time.Second
	started := make(chan error)
	go func() {
		// The parent-death signal fires when the forking thread ends, so hold on to it.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			p.err = cmd.Wait()
			close(p.done)
		}
	}()
	if err := <-started; err != nil {
		return nil, fmt.Errorf("start %s: %w", cmd.Path, err)
	}
	return p, nil
}

// PID is the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Output is the latest few megabytes of standard output and error, interleaved.
func (p *Process) Output() string { return p.out.String() }

// Done is closed once the process has exited.
func (p *Process) Done() <-chan struct{} { return p.done }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// ExitCode is the exit status, or -1 while the process runs or if a signal ended it.
func (p *Process) ExitCode() int {
	if !p.Exited() {
		return -1
	}
	return p.cmd.ProcessState.ExitCode()
}

// Signal sends sig. It fails with os.ErrProcessDone if the process has ended.
func (p *Process) Signal(sig os.Signal) error { return p.cmd.Process.Signal(sig) }

// Kill sends SIGKILL, if the process still runs, and waits for it to end.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill()
	<-p.done
}

// Wait returns when the process ends, with an *exec.ExitError unless its status was 0.
func (p *Process) Wait(ctx context.Context) error {
	select {
	case <-p.done:
		return p.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// end sends sig and waits for the process to exit, with any status.
func (p *Process) end(ctx context.Context, sig os.Signal) error {
	if err := p.Signal(sig); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	return await(ctx, p.name()+" to stop", func() (bool, error) { return p.Exited(), nil })
}

// awaitReady polls ready, and gives up with the process's output if it exits first.
func (p *Process) awaitReady(ctx context.Context, ready func() bool) error {
	err := await(ctx, p.name()+" to start", func() (bool, error) {
		if p.Exited() {
			return false, fmt.Errorf("it exited with status %d", p.ExitCode())
		}
		return ready(), nil
	})
	if err != nil {
		p.Kill()
		return fmt.Errorf("%w\n%s", err, p.Output())
	}
	return nil
}

func (p *Process) name() string { return filepath.Base(p.cmd.Path) }

const outputLimit = 4 << 20

// output keeps at least the last outputLimit bytes written to it.
type output struct {
	mu   sync.Mutex
	data []byte
}

func (o *output) Write(b []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.data = append(o.data, b...)
	if len(o.data) > 2*outputLimit {
		o.data = append(o.data[:0], o.data[len(o.data)-outputLimit:]...)
	}
	return len(b), nil
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return string(o.data)
}

// Build compiles the main package pkg into dir and returns the program's path.
// The working directory must be inside the module.
func Build(ctx context.Context, dir, pkg string) (string, error) {
	program, err := filepath.Abs(filepath.Join(dir, path.Base(pkg)))
	if err != nil {
		return "", err
	}
	// Debug information is half of the time to link.
	if out, err := exec.CommandContext(ctx, "go", "build", "-ldflags=-w", "-o", program, pkg).CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build %s: %w\n%s", pkg, err, out)
	}
	return program, nil
}
