package rules

import (
	"context"
	"fmt"
	"net/url"

	"github.com/jackc/pgx/v5"
)

const (
	// The checkpoint moves once the insert returns, so it must outlive a crash of PostgreSQL.
	commitDurably = `SELECT set_config('synchronous_commit', 'local', true) WHERE current_setting('synchronous_commit') = 'off'`

	insertTasks = `INSERT INTO fencepost.rule_tasks (prefix, rule, kind, target, message, due_at)
SELECT $1, rule, kind, target, message, now() + delay * interval '1 microsecond'
FROM unnest($2::text[], $3::text[], $4::text[], $5::text[], $6::bigint[]) WITH ORDINALITY AS t(rule, kind, target, message, delay, n)
ORDER BY n`
)

func (r *Runner) enqueue(ctx context.Context, steps []step) error {
	if len(steps) == 0 {
		return nil
	}
	var names, kinds, targets, messages []string
	var delays []int64
	for _, s := range steps {
		names, kinds = append(names, toColumn(s.rule)), append(kinds, s.kind)
		targets, messages = append(targets, toColumn(s.target)), append(messages, toColumn(s.message))
		delays = append(delays, s.delay.Microseconds())
	}
	var batch pgx.Batch
	batch.Queue(commitDurably)
	batch.Queue(insertTasks, r.prefix, names, kinds, targets, messages, delays)
	if err := r.pool.SendBatch(ctx, &batch).Close(); err != nil {
		return fmt.Errorf("queue tasks of rules: %w", err)
	}
	return nil
}

// Due reports whether Drain has anything to do.
func (r *Runner) Due(ctx context.Context) (bool, error) {
	// min always takes the index, whatever the planner believes about a table that fills and empties.
	const query = `SELECT coalesce(min(due_at) <= now(), false) FROM fencepost.rule_tasks WHERE prefix = $1`
	var due bool
	if err := r.pool.QueryRow(ctx, query, r.prefix).Scan(&due); err != nil {
		return false, fmt.Errorf("look for due tasks of rules: %w", err)
	}
	return due, nil
}

// Backlog counts the queued tasks, including second deletes that are not due yet.
func (r *Runner) Backlog(ctx context.Context) (int64, error) {
	var n int64
	if err := r.pool.QueryRow(ctx, `SELECT count(*) FROM fencepost.rule_tasks WHERE prefix = $1`, r.prefix).Scan(&n); err != nil {
		return 0, fmt.Errorf("count tasks of rules: %w", err)
	}
	return n, nil
}

// toColumn percent-encodes all but printable ASCII. A NUL, or a byte that the database's encoding
// lacks, would otherwise fail the insert and stop the stream for good.
func toColumn(text string) string {
	encoded := make([]byte, 0, len(text))
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || c == '%' {
			encoded = fmt.Appendf(encoded, "%%%02X", c)
		} else {
			encoded = append(encoded, c)
		}
	}
	return string(encoded)
}

// fromColumn takes text that toColumn cannot have written as it is.
func fromColumn(text string) string {
	if decoded, err := url.PathUnescape(text); err == nil {
		return decoded
	}
	return text
}
