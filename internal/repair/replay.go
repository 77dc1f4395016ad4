package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/lease"
	"github.com/fencepost-cdc/fencepost/internal/mapping"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// streamTimeout is how long a replay that froze keeps its temporary slot.
const streamTimeout = 30 * time.Second

// ReplayRequest names past commits, by From or by Since.
type ReplayRequest struct {
	// From and To are commit LSNs as the user wrote them, both included. An empty To is now.
	From, To string
	Since    time.Duration
	// Domains is empty for all. Naming any leaves the rules out.
	Domains []string
	// Events sends outbox events again.
	Events bool
	DryRun bool
	// Wait is how long to wait for another replay.
	Wait time.Duration
	// Progress, if set, is told of the bytes of WAL read so far.
	Progress func(done, total int64)
}

// ReplayReport counts what a replay did, or would do.
type ReplayReport struct {
	From   xact.LSN `json:"from_lsn"`
	To     xact.LSN `json:"to_lsn"`
	DryRun bool     `json:"dry_run"`
	// Empty means that the range held nothing to replay.
	Empty   bool             `json:"empty"`
	Changes int64            `json:"changes"`
	Domains map[string]int64 `json:"domains"`
	Events  int64            `json:"events"`
	// EventsSkipped were not asked for. Undeliverable ones are those that the worker parks.
	EventsSkipped int64 `json:"events_skipped"`
	Undeliverable int64 `json:"undeliverable"`
	RuleActions   int64 `json:"rule_actions"`
}

// Replay applies past changes again, from a temporary copy of the trailing slot. It only starts
// new generations and publishes, so it is safe beside the worker, and safe to repeat.
func (r *Repairer) Replay(ctx context.Context, req ReplayRequest) (ReplayReport, error) {
	p := &playback{Repairer: r, req: req, report: ReplayReport{DryRun: req.DryRun, Domains: map[string]int64{}}}
	err := p.prepare(ctx)
	if err != nil {
		return p.report, err
	}
	if req.DryRun {
		err = p.run(ctx)
	} else {
		err = r.locks.Hold(ctx, "fencepost:replay", lockTTL, req.Wait, func(ctx context.Context, _ int64) error { return p.run(ctx) })
	}
	switch {
	case errors.Is(err, lease.ErrLocked):
		return p.report, fmt.Errorf("another replay is still running; try later, or raise --wait: %w", err)
	case err != nil && p.done != 0 && !req.DryRun:
		if ctx.Err() != nil {
			err = errors.New("interrupted")
		}
		return p.report, fmt.Errorf("%w; to go on, use --from-lsn %s --to-lsn %s", err, min(p.done, p.span.to), p.span.to)
	case err != nil:
		return p.report, err
	}
	p.report.Empty = p.report.Changes+p.report.Events+p.report.RuleActions == 0
	if !req.DryRun {
		r.log.Info("replayed", zap.Stringer("from_lsn", p.span.from), zap.Stringer("to_lsn", p.span.to),
			zap.Int64("changes", p.report.Changes), zap.Int64("events", p.report.Events))
	}
	return p.report, nil
}

// prepare checks the request, and fixes its span.
func (p *playback) prepare(ctx context.Context) error {
	deployment, err := p.deployment(ctx)
	if err != nil {
		return err
	}
	if deployment.Slot != p.cfg.Postgres.Slot {
		return refuse(fmt.Errorf("this deployment reads slot %s and postgres.slot is %s; use the worker's config", deployment.Slot, p.cfg.Postgres.Slot))
	}
	for _, name := range p.req.Domains {
		if _, err := deployment.Domain(name); err != nil {
			return refuse(err)
		}
	}
	if p.kept, err = p.ReplayRange(ctx); err != nil {
		return err
	}
	if p.span, err = p.kept.choose(p.req); err != nil {
		return err
	}
	if p.req.Since > 0 {
		err := p.pool.QueryRow(ctx, `SELECT max(lsn)::text FROM fencepost.replay_marks WHERE prefix = $1 AND at <= $2`,
			p.prefix, p.span.notBefore).Scan(&p.span.from)
		if err != nil {
			return fmt.Errorf("read fencepost.replay_marks: %w", err)
		}
		if p.span.to < p.span.from {
			return p.kept.refuse(fmt.Sprintf("the end %s is more than %s ago", p.span.to, p.req.Since))
		}
	}
	p.report.From, p.report.To = p.span.from, p.span.to
	return p.bind(ctx, deployment)
}

// bind maps changes by the domains that the worker recorded: the config at hand may list none.
func (p *playback) bind(ctx context.Context, deployment *registry.Deployment) error {
	cfg := *p.cfg
	cfg.Domains = nil
	for _, d := range deployment.Domains {
		domain := config.Domain{Name: d.Name, Key: d.KeyNames(), Version: d.Version, Sparse: d.Sparse}
		if d.HasTable() {
			domain.Table = d.QuotedTable()
		}
		cfg.Domains = append(cfg.Domains, domain)
	}
	engine, err := rules.New(&cfg)
	if err != nil {
		return err
	}
	plan, err := catalog.Inspect(ctx, p.pool, &cfg, engine)
	if err != nil {
		return err
	}
	for _, finding := range plan.Findings.Errors() {
		if slices.ContainsFunc(p.req.Domains, func(name string) bool { return finding.Subject == "domain "+name }) {
			return fmt.Errorf("cannot replay %s", finding)
		}
		p.log.Warn("the replay may leave something out", zap.Stringer("finding", finding))
	}
	p.mapper = mapping.New(&cfg, deployment, engine, plan)
	return nil
}

func (p *playback) run(ctx context.Context) error {
	conn, err := decoder.Connect(ctx, p.cfg.Postgres.DirectURL(), streamTimeout)
	if err != nil {
		return err
	}
	defer conn.Close()
	slot, start, err := conn.CopySlot(ctx, p.cfg.Postgres.ReplaySlot())
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == "53400" {
		return fmt.Errorf("%w; a replay needs one free slot, so raise max_replication_slots or drop one that is unused", err)
	}
	if err != nil {
		return err
	}
	if p.kept.From = start; p.span.from < start {
		return p.kept.refuse("the trailing slot has just moved past the start")
	}
	// The stream ends on seeing WAL past the span. On an idle database only this empty commit provides some.
	if _, err := p.pool.Exec(ctx, `SELECT pg_current_xact_id()`); err != nil {
		return fmt.Errorf("mark the end of the replay: %w", err)
	}
	stream, err := conn.Stream(ctx, p.pool, slot, p.span.from, p.cfg.Postgres.Publication, p.cfg.Postgres.OutboxPublication())
	if err != nil {
		return err
	}
	defer stream.Close()
	defer context.AfterFunc(ctx, stream.Interrupt)()
	return p.play(ctx, stream)
}
