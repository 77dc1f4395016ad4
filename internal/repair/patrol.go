package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/lease"
	"github.com/fencepost-cdc/fencepost/internal/registry"
)

// PatrolOptions narrows or changes a patrol.
type PatrolOptions struct {
	// Domains is empty for all.
	Domains []string
	DryRun  bool
	// Seed creates missing fences. It leaves out sparse domains that Domains does not name.
	Seed bool
	// Restart ignores the cursor of an unfinished pass.
	Restart bool
	// Wait is how long to wait for another patrol of the same domain.
	Wait time.Duration
	// Progress, if set, is told of the rows scanned so far. The estimate is zero if there is none.
	Progress func(domain string, scanned, estimate int64)
}

// Patrol compares every row with its fence and every fence with its row, and repairs what has drifted.
// A domain that fails does not stop the others: the report then comes with an error.
func (r *Repairer) Patrol(ctx context.Context, options PatrolOptions) (PatrolReport, error) {
	report := PatrolReport{DryRun: options.DryRun, Domains: []DomainReport{}}
	deployment, err := r.deployment(ctx)
	if err != nil {
		return report, err
	}
	names := slices.Compact(slices.Sorted(slices.Values(options.Domains)))
	for _, name := range names {
		if _, err := deployment.Domain(name); err != nil {
			return report, refuse(err)
		}
	}
	if len(names) == 0 {
		names = deployment.Names()
	}
	if err := r.requireHome(ctx, deployment); err != nil {
		return report, err
	}
	var failed error
	for _, name := range names {
		d := deployment.Domains[name]
		p := &pass{Repairer: r, deployment: deployment, domain: d, options: options, report: newReport(name)}
		p.options.Seed = options.Seed && !options.DryRun && (!d.Sparse || len(options.Domains) > 0)
		if p.report.NotCheckable = uncheckable(d); p.report.NotCheckable == "" {
			if err := p.run(ctx); err != nil {
				if ctx.Err() != nil {
					return report, ctx.Err()
				}
				p.report.Error, failed = err.Error(), errors.Join(failed, fmt.Errorf("domain %s: %w", name, err))
			}
		}
		report.Domains = append(report.Domains, p.report)
	}
	return report, failed
}

// pass is one go at one domain. It ends when the domain is done, or its time is up.
type pass struct {
	*Repairer
	deployment *registry.Deployment
	domain     *registry.Domain
	options    PatrolOptions
	// until is zero for the command, which goes on to the end.
	until time.Time

	table  *table
	record runRecord
	// seen is complete before the first page of fences is sent on.
	seen *keySet
	// cursor and report move together, and only past pages that are settled.
	cursor cursor
	report DomainReport
}

func (p *pass) byWorker() bool { return !p.until.IsZero() }

func (p *pass) run(ctx context.Context) error {
	err := p.locks.Hold(ctx, "fencepost:patrol:"+p.domain.Name, lockTTL, p.options.Wait, func(ctx context.Context, token int64) (err error) {
		if p.table, err = p.openTable(ctx); err != nil {
			return err
		}
		if err := p.resume(ctx, token); err != nil {
			return err
		}
		err = p.walk(ctx)
		// What was settled is worth keeping after an error or an interrupt too.
		saving, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		defer cancel()
		if err != nil {
			_ = p.save(saving)
			return err
		}
		return p.save(ctx)
	})
	if errors.Is(err, lease.ErrLocked) {
		return fmt.Errorf("another patrol is still at work on it; try later, or raise --wait: %w", err)
	}
	if err == nil && p.cursor.Done {
		p.logOutcome()
	}
	return err
}

func (p *pass) logOutcome() {
	log, report := p.log.Debug, p.report
	if p.byWorker() && report.Drift+report.Unconfirmed > 0 {
		log = p.log.Warn
	}
	log("patrol finished", zap.String("domain", report.Domain), zap.Int64("scanned", report.Scanned), zap.Int64("drift", report.Drift),
		zap.Int64("repaired", report.Repaired), zap.Int64("unconfirmed", report.Unconfirmed), zap.Reflect("samples", report.Samples))
}
