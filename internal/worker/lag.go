package worker

import (
	"sync"
	"time"
)

// heartbeatSlack is how long the stream may be silent without being late: heartbeats come every second.
const heartbeatSlack = 2 * time.Second

// lag estimates how far behind PostgreSQL the leader is. It compares two hosts' clocks, so it is only for people.
type lag struct {
	mu sync.Mutex
	// behind is how old the last applied commit was at the time.
	behind time.Duration
	at     time.Time
}

func (l *lag) applied(committed time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.behind, l.at = max(time.Since(committed), 0), time.Now()
}

// forget is for a worker that has found another one leading.
func (l *lag) forget() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.behind, l.at = 0, time.Time{}
}

func (l *lag) seconds() float64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if silent := time.Since(l.at); !l.at.IsZero() && silent > heartbeatSlack {
		return (l.behind + silent).Seconds()
	}
	return l.behind.Seconds()
}
