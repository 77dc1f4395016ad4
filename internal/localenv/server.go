package localenv

import (
	"errors"
	"sync"
)

// server is what PostgreSQL and Redis share: a directory, a port, and one
// process after another running on them.
type server struct {
	dir  string
	port *port

	mu      sync.Mutex
	process *Process
	earlier output
}

// Addr is the server's host:port.
func (s *server) Addr() string { return s.port.addr() }

// Log is the server's output, across restarts.
func (s *server) Log() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.process == nil {
		return ""
	}
	return s.earlier.String() + s.process.Output()
}

// Running reports whether the server's process exists, frozen or not.
func (s *server) Running() bool {
	p := s.current()
	return p != nil && !p.Exited()
}

// PID is the id of the server's latest process.
func (s *server) PID() int { return s.current().PID() }

func (s *server) current() *Process {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.process
}

// replace makes the process that start returns the current one.
func (s *server) replace(start func() (*Process, error)) (*Process, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.process != nil && !s.process.Exited() {
		return nil, errors.New("the server is already running")
	}
	p, err := start()
	if err != nil {
		return nil, err
	}
	if s.process != nil {
		_, _ = s.earlier.Write([]byte(s.process.Output()))
	}
	s.process = p
	return p, nil
}
