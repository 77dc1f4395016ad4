// Package check finds everything that would stop a worker, or weaken it, without changing anything.
// `cdcworker check` prints the findings, and `cdcworker run` refuses to start on the same ones.
package check

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// patience is for a server that accepts connections and then says nothing.
const patience = 25 * time.Second

// Target is what is checked.
type Target struct {
	Config     *config.Config
	Pool       *pgxpool.Pool
	Store      *store.Store
	RulesRedis redis.UniversalClient
	Engine     *rules.Engine
}

// All returns every finding, errors first. A server that is out of reach is one more of them.
func All(ctx context.Context, t Target) catalog.Findings {
	r := examine(ctx, t, false)
	found := catalog.Findings{}
	if i := slices.IndexFunc(r.found, func(f catalog.Finding) bool { return !f.Warning && strings.HasPrefix(f.Fix, unpreparedFix) }); i >= 0 {
		// That cut the other checks short. Repeat them as they will run after the fix.
		unprepared := t.Pool.Config()
		unprepared.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
		if pool, err := pgxpool.NewWithConfig(ctx, unprepared); err == nil {
			defer pool.Close()
			found, t.Pool = append(found, r.found[i]), pool
			r = examine(ctx, t, false)
		}
	}
	for _, o := range r.outages {
		found = append(found, o.Finding)
	}
	found = append(found, r.found.Errors()...)
	return append(found, slices.DeleteFunc(r.found, func(f catalog.Finding) bool { return !f.Warning })...)
}

// Startup returns the findings that stop a worker, and warnings. An error means that a server is
// out of reach for now, and the worker tries again.
func Startup(ctx context.Context, t Target) (catalog.Findings, error) {
	r := examine(ctx, t, true)
	if len(r.outages) == 0 || len(r.found.Errors()) > 0 {
		return r.found, nil
	}
	errs := make([]error, len(r.outages))
	for i, o := range r.outages {
		errs[i] = o
	}
	return nil, errors.Join(errs...)
}

// examine asks the servers side by side, so that a silent one does not hide the others' findings.
func examine(ctx context.Context, t Target, starting bool) *report {
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	pg := &postgresCheck{Target: t, starting: starting}
	var main, forRules report
	var shards []store.Progress
	var asking sync.WaitGroup
	asking.Go(func() { pg.run(limited) })
	asking.Go(func() { shards = checkRedis(limited, t, &main) })
	asking.Go(func() { checkRulesRedis(limited, t, &forRules) })
	asking.Wait()

	if pg.recordsReadable {
		// The slower server may have used up the time.
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		conflicts, err := deployment.Conflicts(ctx, t.Pool, t.Config, shards)
		pg.add(conflicts...)
		pg.failed(err)
	}
	pg.merge(&main)
	pg.merge(&forRules)
	return &pg.report
}

// report collects findings. Its methods may be called concurrently.
type report struct {
	mu      sync.Mutex
	found   catalog.Findings
	outages []outage
}

// outage is a failure that waiting may cure.
type outage struct {
	catalog.Finding
	cause error
}

func (o outage) Error() string { return o.String() }
func (o outage) Unwrap() error { return o.cause }

// add drops repeats, which the primaries of a Cluster are apt to give.
func (r *report) add(found ...catalog.Finding) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, f := range found {
		if !slices.Contains(r.found, f) {
			r.found = append(r.found, f)
		}
	}
}

func (r *report) fail(subject, fix, problem string, args ...any) {
	r.add(catalog.Finding{Subject: subject, Problem: fmt.Sprintf(problem, args...), Fix: fix})
}

func (r *report) warn(subject, fix, problem string, args ...any) {
	r.add(catalog.Finding{Subject: subject, Problem: fmt.Sprintf(problem, args...), Fix: fix, Warning: true})
}

// diagnosed records an error as a finding if only a person can cure it, and else as an outage.
func (r *report) diagnosed(d diagnosis, cause error) {
	if !d.passing {
		r.add(d.Finding)
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.outages = append(r.outages, outage{d.Finding, cause})
}

func (r *report) merge(other *report) {
	r.add(other.found...)
	r.outages = append(r.outages, other.outages...)
}
