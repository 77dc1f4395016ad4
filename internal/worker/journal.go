package worker

import (
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
)

const repeatAfter = 30 * time.Second

// journal logs lasting trouble when it begins and now and then, not at every retry.
type journal struct {
	log  *zap.Logger
	mu   sync.Mutex
	last map[string]journalEntry
	// known holds the findings of each source's latest check.
	known map[string]map[catalog.Finding]bool
}

type journalEntry struct {
	text string
	at   time.Time
}

func (j *journal) report(task, message string, err error, fields ...zap.Field) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if last := j.last[task]; last.text == err.Error() && time.Since(last.at) < repeatAfter {
		return
	}
	if j.last == nil {
		j.last = map[string]journalEntry{}
	}
	j.last[task] = journalEntry{text: err.Error(), at: time.Now()}
	j.log.Warn(message, append(fields, zap.String("task", task), zap.Error(err))...)
}

// findings logs those that no source had at its last check.
func (j *journal) findings(source string, found catalog.Findings) {
	j.mu.Lock()
	defer j.mu.Unlock()
	now := map[catalog.Finding]bool{}
	for _, f := range found {
		logged := false
		for _, known := range j.known {
			logged = logged || known[f]
		}
		if now[f] = true; logged {
			continue
		}
		level := zap.ErrorLevel
		if f.Warning {
			level = zap.WarnLevel
		}
		j.log.Log(level, f.Subject+": "+f.Problem, zap.String("fix", f.Fix))
	}
	if j.known == nil {
		j.known = map[string]map[catalog.Finding]bool{}
	}
	j.known[source] = now
}
