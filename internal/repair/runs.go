package repair

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
)

// keptRuns bounds each domain's history. A pass that nobody resumed within keptCursor starts over.
const keptRuns, keptCursor = 200, 7 * 24 * time.Hour

// runRecord is a pass's row in fencepost.patrol_runs.
type runRecord struct {
	id, token int64
	savedAt   time.Time
}

// resume takes over the unfinished pass that this one continues, or starts a row of its own.
func (p *pass) resume(ctx context.Context, token int64) error {
	scope := fmt.Sprint(p.deployment.EpochID, p.domain.Fingerprint, p.store.Shards(), p.table.order, p.options.Seed)
	p.cursor, p.record = cursor{Scope: scope}, runRecord{token: token, savedAt: time.Now()}
	const ours = `prefix = $1 AND domain = $2 AND dry_run = $3 AND by_worker = $4 AND finished_at IS NULL`
	args := []any{p.prefix, p.domain.Name, p.options.DryRun, p.byWorker(), token}

	err := pgx.ErrNoRows
	if !p.options.Restart {
		err = p.pool.QueryRow(ctx, `
			UPDATE fencepost.patrol_runs SET token = $5
			WHERE `+ours+` AND cursor ->> 'scope' = $6 AND saved_at > now() - make_interval(secs => $7)
			  -- The drift that a dry run has counted is gone once another pass has repaired it.
			  AND NOT (dry_run AND EXISTS (SELECT FROM fencepost.patrol_runs f WHERE f.prefix = $1 AND f.domain = $2
			                               AND f.saved_at > patrol_runs.saved_at AND (f.report ->> 'repaired')::int8 > 0))
			RETURNING id, cursor, report`, append(args, scope, keptCursor.Seconds())...).Scan(&p.record.id, &p.cursor, &p.report)
		p.report.Resumed = err == nil && !p.byWorker()
	}
	if errors.Is(err, pgx.ErrNoRows) {
		err = p.pool.QueryRow(ctx, `
			WITH abandoned AS (DELETE FROM fencepost.patrol_runs WHERE `+ours+`)
			INSERT INTO fencepost.patrol_runs (prefix, domain, dry_run, by_worker, token)
			VALUES ($1, $2, $3, $4, $5) RETURNING id`, args...).Scan(&p.record.id)
	}
	if err != nil {
		return fmt.Errorf("record the patrol in fencepost.patrol_runs: %w", err)
	}
	return nil
}

// save records the cursor with the counts that led up to it. The token shuts out a patrol that froze and lost its lock.
func (p *pass) save(ctx context.Context) error {
	now := time.Now()
	p.report.Seconds += now.Sub(p.record.savedAt).Seconds()
	p.record.savedAt = now
	// As text, since pgx cannot encode a struct without first asking for the parameter's type.
	at, errCursor := json.Marshal(p.cursor)
	report, errReport := json.Marshal(p.report)
	if err := errors.Join(errCursor, errReport); err != nil {
		return err
	}
	tag, err := p.pool.Exec(ctx, `
		UPDATE fencepost.patrol_runs
		SET cursor = $3::text::jsonb, report = $4::text::jsonb, saved_at = now(), finished_at = CASE WHEN $5 THEN now() END
		WHERE id = $1 AND token = $2`, p.record.id, p.record.token, string(at), string(report), p.cursor.Done)
	if err == nil && tag.RowsAffected() == 0 {
		return errors.New("another patrol has taken this pass over")
	}
	if err == nil && p.cursor.Done {
		_, err = p.pool.Exec(ctx, `
			DELETE FROM fencepost.patrol_runs r WHERE prefix = $1 AND (
				NOT EXISTS (SELECT FROM fencepost.domains d WHERE d.prefix = $1 AND d.name = r.domain)
				OR id IN (SELECT id FROM fencepost.patrol_runs WHERE prefix = $1 AND domain = $2 AND finished_at IS NOT NULL
				          ORDER BY finished_at DESC OFFSET $3))`, p.prefix, p.domain.Name, keptRuns)
	}
	if err != nil {
		return fmt.Errorf("record the patrol in fencepost.patrol_runs: %w", err)
	}
	return nil
}

// PatrolRun is a finished pass over one domain.
type PatrolRun struct {
	StartedAt  time.Time `json:"started_at"`
	FinishedAt time.Time `json:"finished_at"`
	DryRun     bool      `json:"dry_run"`
	DomainReport
}

// History returns up to limit finished passes for each domain that has any, the newest first.
// It needs only PostgreSQL.
func (r *Repairer) History(ctx context.Context, limit int) (map[string][]PatrolRun, error) {
	rows, _ := r.pool.Query(ctx, `
		SELECT started_at, finished_at, dry_run, report FROM fencepost.domains d, LATERAL (
			SELECT * FROM fencepost.patrol_runs WHERE prefix = d.prefix AND domain = d.name AND finished_at IS NOT NULL
			ORDER BY finished_at DESC LIMIT $2) r
		WHERE d.prefix = $1 ORDER BY finished_at DESC`, r.prefix, max(limit, 0))
	runs, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (run PatrolRun, err error) {
		err = row.Scan(&run.StartedAt, &run.FinishedAt, &run.DryRun, &run.DomainReport)
		return run, err
	})
	if err != nil {
		return nil, fmt.Errorf("read fencepost.patrol_runs: %w", err)
	}
	history := map[string][]PatrolRun{}
	for _, run := range runs {
		history[run.Domain] = append(history[run.Domain], run)
	}
	return history, nil
}
