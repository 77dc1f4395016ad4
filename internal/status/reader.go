package status

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

const (
	// patience bounds each server, so that a silent one does not hide the other.
	patience  = 8 * time.Second
	shownGaps = 5
)

// Reader reads one deployment.
type Reader struct {
	Config   *config.Config
	Pool     *pgxpool.Pool
	Store    *store.Store
	Repairer *repair.Repairer
}

// Read describes the deployment, with up to patrols passes for each domain.
func (r Reader) Read(ctx context.Context, patrols int) Report {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	report := Report{Prefix: r.Config.Redis.Prefix, Mode: r.Config.Outbox.Mode, Shards: r.Store.Shards()}
	var seen observed
	var redis sync.WaitGroup
	redis.Go(func() { seen.shards, seen.redisErr = r.Store.Progress(ctx) })
	seen.postgresErr = r.readPostgres(ctx, &report, patrols)
	redis.Wait()

	if seen.redisErr == nil {
		report.Leader = leaderOf(seen.shards, report.Slot)
		report.Lag.Seconds = r.lagSeconds(seen.shards)
		report.Reservations = &Reservations{}
		for _, shard := range seen.shards {
			report.Reservations.Pending += shard.Pending
			report.Reservations.Overdue += shard.Overdue
		}
	}
	report.Complete = seen.postgresErr == nil && seen.redisErr == nil
	report.State, report.Problems = judge(report, seen, time.Now())
	return report
}

// readPostgres fills in as much as it can. The slot comes first: it fills the disk even with the schema gone.
func (r Reader) readPostgres(ctx context.Context, report *Report, patrols int) error {
	if !r.polls() {
		slot, err := decoder.ReadSlot(ctx, r.Pool, r.Config.Postgres.Slot)
		if err != nil {
			return err
		}
		report.Slot, report.Lag.Bytes = describeSlot(r.Config.Postgres.Slot, slot), lagBytes(slot)
	}
	d, err := registry.Load(ctx, r.Pool, report.Prefix)
	if err != nil {
		return err
	}
	var other error
	if d.Shards != report.Shards || d.Mode != report.Mode || (!d.Polls() && d.Slot != r.Config.Postgres.Slot) {
		other = fmt.Errorf("%w: it has slot %s, %d shards and outbox.mode %s", errOtherConfig, d.Slot, d.Shards, d.Mode)
	}
	// A role may be allowed to read some of these and not others.
	return errors.Join(other, r.readDomains(ctx, report, d, patrols), r.readReplay(ctx, report), r.readGaps(ctx, report), r.readOutbox(ctx, report))
}

func (r Reader) polls() bool { return r.Config.Outbox.Mode == config.OutboxPoll }

func describeSlot(name string, slot decoder.Slot) *Slot {
	state := "inactive"
	switch {
	case !slot.Exists:
		state = "missing"
	case slot.Foreign:
		state = "foreign"
	case slot.Lost:
		state = "lost"
	case slot.ActivePID != 0:
		state = "active"
	}
	return &Slot{Name: name, State: state, Retained: slot.Retained, Headroom: slot.Headroom, endangered: slot.Endangered()}
}

func (r Reader) readDomains(ctx context.Context, report *Report, d *registry.Deployment, patrols int) error {
	history, err := r.Repairer.History(ctx, patrols)
	report.Domains = []Domain{}
	for _, name := range d.Names() {
		known := d.Domains[name]
		domain := Domain{Name: name, Versioned: known.Versioned(), Closed: known.Problem, Patrols: []Patrol{}}
		if known.HasTable() {
			domain.Table = known.Schema + "." + known.Table
		}
		for _, run := range history[name] {
			domain.Patrols = append(domain.Patrols, Patrol{
				FinishedAt: run.FinishedAt.UTC(), DryRun: run.DryRun, Scanned: run.Scanned, Drift: run.Drift, Repaired: run.Repaired,
			})
		}
		report.Domains = append(report.Domains, domain)
	}
	return err
}

func (r Reader) readReplay(ctx context.Context, report *Report) error {
	kept, err := r.Repairer.ReplayRange(ctx)
	if err == nil {
		kept.Since = kept.Since.UTC()
		report.Replay = &kept
	}
	return err
}

func (r Reader) readOutbox(ctx context.Context, report *Report) error {
	waiting, parked, err := delivery.Backlog(ctx, r.Pool, report.Prefix)
	if err == nil {
		report.Outbox = &Outbox{Backlog: waiting, Parked: parked}
	}
	return err
}

func (r Reader) readGaps(ctx context.Context, report *Report) error {
	rows, _ := r.Pool.Query(ctx, `
		SELECT from_lsn::text, to_lsn::text, reason, found_at FROM fencepost.gaps
		WHERE prefix = $1 ORDER BY found_at DESC LIMIT $2`, report.Prefix, shownGaps)
	gaps, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Gap])
	if err != nil {
		return fmt.Errorf("read fencepost.gaps: %w", err)
	}
	for i := range gaps {
		gaps[i].FoundAt = gaps[i].FoundAt.UTC()
	}
	report.Gaps = gaps
	return nil
}
