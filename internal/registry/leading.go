package registry

import (
	"crypto/sha256"
	"fmt"
	"time"
)

// What the worker, and the commands that watch or remove it, must agree on.
const (
	// PollLease names the lease lock that a polling worker leads by.
	PollLease = "fencepost:leader"
	// AliveWithin is how soon a live leader moves its checkpoint: heartbeats come every second.
	AliveWithin = 2500 * time.Millisecond
	// SilentAfter is how long a leader may apply no heartbeat and still count as working.
	SilentAfter = 10 * time.Second
)

// JobQueue is a deployment's River queue. River allows fewer characters in its name than a prefix may have.
func JobQueue(prefix string) string {
	return fmt.Sprintf("fencepost_%.8x", sha256.Sum256([]byte(prefix)))
}
