package worker

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/registry"
)

// Role is what a worker is doing.
type Role string

// The roles.
const (
	Starting     Role = "starting"
	Leading      Role = "leading"
	Standby      Role = "standby"
	Reconnecting Role = "reconnecting"
)

type health struct {
	mu     sync.Mutex
	role   Role
	why    error
	beatAt time.Time
	ran    bool
}

// become reports whether the role changed. A heartbeat counts only for the role that it was seen in.
func (h *health) become(role Role, why error) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	changed := h.role != role
	if changed {
		h.beatAt = time.Time{}
	}
	h.role, h.why, h.ran = role, why, h.ran || role == Leading || role == Standby
	return changed
}

func (h *health) beat(at time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.beatAt = at
}

func (h *health) hasRun() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.ran
}

func (h *health) read() (Role, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.role == "":
		return Starting, errors.New(string(Starting))
	case h.why != nil:
		return h.role, fmt.Errorf("%s: %w", h.role, h.why)
	case h.role != Leading && h.role != Standby:
		return h.role, errors.New(string(h.role))
	case time.Since(h.beatAt) >= registry.SilentAfter:
		return h.role, fmt.Errorf("%s, but no heartbeat has come from PostgreSQL to Redis in the last %s", h.role, registry.SilentAfter)
	}
	return h.role, nil
}

// Health returns the worker's role, and why it is not ready if it is not.
func (w *Worker) Health() (Role, error) { return w.health.read() }
