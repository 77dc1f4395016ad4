package status

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

const (
	lateAfter = 30 * time.Second
	// A gap stays in the report, but counts against its state only for gapMatters.
	gapMatters = time.Hour
)

var errOtherConfig = errors.New("the deployment was set up with another config")

// observed is what a verdict needs besides the report.
type observed struct {
	shards                []store.Progress
	postgresErr, redisErr error
}

type verdict struct {
	state    State
	problems []Problem
}

func (v *verdict) add(state State, detail, format string, args ...any) {
	if v.state != Down {
		v.state = state
	}
	v.problems = append(v.problems, Problem{Text: fmt.Sprintf(format, args...), Detail: detail})
}

// judge lists what is wrong: the servers, then the stream, then the data.
func judge(r Report, seen observed, now time.Time) (State, []Problem) {
	v := verdict{state: OK, problems: []Problem{}}
	v.servers(r, seen)
	v.slot(r)
	if r.Lag.Seconds != nil && *r.Lag.Seconds > lateAfter.Seconds() && r.Leader != nil && r.Leader.Alive {
		v.add(Degraded, "", "The leader is %s behind; until it catches up, caches miss writes that bypass the fences.", seconds(*r.Lag.Seconds))
	}
	for _, d := range r.Domains {
		if d.Closed != "" {
			v.add(Degraded, d.Closed, "Domain %s is closed, so its reads go to PostgreSQL; `cdcworker check` prints the fix.", d.Name)
		}
		if len(d.Patrols) > 0 && d.Patrols[0].Drift > d.Patrols[0].Repaired {
			v.add(Degraded, "", "The last patrol left drift in domain %s; run `repair patrol --domain %[1]s`.", d.Name)
		}
	}
	if r.Reservations != nil && r.Reservations.Overdue > 0 {
		v.add(Degraded, "", "Reservations past their lease: %d. Look for long transactions in pg_stat_activity; with no worker, run `repair sweep`.", r.Reservations.Overdue)
	}
	if r.Outbox != nil && r.Outbox.Parked > 0 {
		v.add(Degraded, "", "Outbox rows parked as undeliverable: %d. See `repair outbox list`.", r.Outbox.Parked)
	}
	if len(r.Gaps) > 0 && now.Sub(r.Gaps[0].FoundAt) < gapMatters {
		v.add(Degraded, r.Gaps[0].Reason, "Some WAL could not be delivered. The caches were reset, but readers of the streams missed entries.")
	}
	return v.state, v.problems
}

func (v *verdict) servers(r Report, seen observed) {
	notSetUp := errors.Is(seen.postgresErr, registry.ErrNotSetUp)
	switch err := seen.postgresErr; {
	case notSetUp:
		v.add(Down, "", "Prefix %s is not set up in this database; check redis.prefix and postgres.url, or run `cdcworker run`.", r.Prefix)
	case errors.Is(err, errOtherConfig):
		v.add(Down, err.Error(), "This is not the workers' config, so the figures may be wrong; give theirs to -c.")
	case err != nil:
		v.add(Down, err.Error(), "PostgreSQL cannot be read; check the server, postgres.url and the role's rights.")
	}
	if seen.redisErr != nil {
		v.add(Down, seen.redisErr.Error(), "Redis cannot be read; check the server and redis.url.")
		return
	}
	if notSetUp {
		return
	}
	if r.Leader == nil || !r.Leader.Alive {
		v.add(Down, "", "No worker is applying changes; start `cdcworker run`, or read its log.")
	}
	if i := slices.IndexFunc(seen.shards, func(p store.Progress) bool { return p.Distrust != nil }); i >= 0 {
		v.add(Degraded, seen.shards[i].Distrust.Error(), "Shard %d is not trusted, so reads go to PostgreSQL until a worker or a client has reset it.", i)
	}
}

func (v *verdict) slot(r Report) {
	s := r.Slot
	if s == nil {
		return
	}
	switch {
	case s.State == "foreign":
		v.add(Down, "", "Slot %s belongs to another database or plugin; set postgres.slot to another name.", s.Name)
	case s.State == "lost" || (s.State == "missing" && r.Domains != nil):
		v.add(Down, "", "Slot %s is %s; a worker will make a new one and reset the caches.", s.Name, s.State)
	case s.endangered && s.Headroom != nil:
		v.add(Degraded, "", "Slot %s has used over half of max_slot_wal_keep_size; get a worker streaming, or raise the cap.", s.Name)
	case s.endangered:
		v.add(Degraded, "", "Slot %s retains %s of WAL with no cap; get a worker streaming, or run `cdcworker teardown`.", s.Name, size(s.Retained))
	}
}
