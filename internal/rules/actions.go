package rules

import "time"

// The values of fencepost.rule_tasks.kind.
const (
	kindKey     = "key"
	kindPattern = "pattern"
	kindPublish = "publish"
)

// task is one thing to do in Redis.
type task struct {
	rule, kind string
	// target is a key, a pattern or a channel.
	target, message string
	// queued sends the task through fencepost.rule_tasks, where it falls due after delay.
	queued bool
	delay  time.Duration
}

// taskOverhead is roughly what a task takes in memory apart from its text.
const taskOverhead = 200

func (t task) size() int { return taskOverhead + len(t.target) + len(t.message) }

// step is a task, and for the log the operation or pattern that led to it.
type step struct {
	task
	reason string
}

// tally counts what one rule made of a batch. Only a Runner has metrics to add it to.
type tally struct {
	matches, widened, unchanged, tooWide, noChannel int
}

// Actions is what a batch of changes calls for, without repeats. The zero value is empty.
type Actions struct {
	steps   []step
	seen    map[task]struct{}
	tallies map[*rule]*tally
	bytes   int
}

// Len counts the actions. It is at least 1 if there are metrics to record, so that only Actions
// whose Len is 0 may go without Run.
func (a *Actions) Len() int { return max(len(a.steps), min(len(a.tallies), 1)) }

// Bytes estimates the memory in use.
func (a *Actions) Bytes() int { return a.bytes }

func (a *Actions) add(t task, reason string) {
	if _, repeated := a.seen[t]; repeated {
		return
	}
	if a.seen == nil {
		a.seen = map[task]struct{}{}
	}
	a.seen[t] = struct{}{}
	a.steps = append(a.steps, step{t, reason})
	a.bytes += t.size()
}

func (a *Actions) tally(r *rule) *tally {
	counts := a.tallies[r]
	if counts == nil {
		if a.tallies == nil {
			a.tallies = map[*rule]*tally{}
		}
		counts = new(tally)
		a.tallies[r] = counts
	}
	return counts
}

// pick returns the steps of one kind that are, or are not, queued.
func (a *Actions) pick(kind string, queued bool) []step {
	var picked []step
	for _, s := range a.steps {
		if s.kind == kind && s.queued == queued {
			picked = append(picked, s)
		}
	}
	return picked
}
