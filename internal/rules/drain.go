package rules

import (
	"context"
	"fmt"
)

// passLimit bounds the memory of one pass: rows read, bytes of distinct tasks, and nodes of the index.
type passLimit struct{ rows, bytes, nodes int }

var defaultPassLimit = passLimit{rows: 100_000, bytes: 24 << 20, nodes: 500_000}

// pass is the oldest due tasks, as one snapshot saw them before the scan began. A task that comes
// later may be about a key that the scan has already gone by.
type pass struct {
	ids      []int64
	actions  Actions
	patterns *index
	full     bool
}

// Drain does the tasks that are due, with one scan for each pass. Work that is cut short is done
// again from the start of its pass, so ctx must allow for a whole scan. Concurrent calls only repeat work.
func (r *Runner) Drain(ctx context.Context) error {
	for {
		p, err := r.readPass(ctx)
		if err != nil {
			return fmt.Errorf("read tasks of rules: %w", err)
		}
		if len(p.ids) == 0 {
			return nil
		}
		if err := r.runPass(ctx, p); err != nil || !p.full {
			return err
		}
	}
}

func (r *Runner) readPass(ctx context.Context) (*pass, error) {
	rows, err := r.pool.Query(ctx, `SELECT id, rule, kind, target, message FROM fencepost.rule_tasks
WHERE prefix = $1 AND due_at <= now() ORDER BY due_at, id LIMIT $2`, r.prefix, r.limit.rows)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	p := &pass{patterns: newIndex()}
	for !p.full && rows.Next() {
		var id int64
		var t task
		if err := rows.Scan(&id, &t.rule, &t.kind, &t.target, &t.message); err != nil {
			return nil, err
		}
		t.rule, t.target, t.message = fromColumn(t.rule), fromColumn(t.target), fromColumn(t.message)
		p.ids = append(p.ids, id)
		known := len(p.actions.steps)
		if p.actions.add(t, "second delete"); t.kind == kindPattern && len(p.actions.steps) > known {
			p.patterns.add(t.target, known)
		}
		p.full = len(p.ids) >= r.limit.rows || p.actions.Bytes() >= r.limit.bytes || len(p.patterns.nodes) >= r.limit.nodes
	}
	rows.Close()
	return p, rows.Err()
}

func (r *Runner) runPass(ctx context.Context, p *pass) error {
	if _, err := r.unlink(ctx, p.actions.pick(kindKey, false)); err != nil {
		return err
	}
	if !p.patterns.empty() {
		err := r.scanToDelete(ctx, p.patterns.cover(), func(ctx context.Context, page []string) error {
			_, err := r.unlink(ctx, p.matching(page))
			return err
		})
		if err != nil {
			return err
		}
	}
	if err := r.publish(ctx, p.actions.pick(kindPublish, false)); err != nil {
		return err
	}
	if _, err := r.pool.Exec(ctx, `DELETE FROM fencepost.rule_tasks WHERE id IN (SELECT unnest($1::bigint[]))`, p.ids); err != nil {
		return fmt.Errorf("remove finished tasks of rules: %w", err)
	}
	return nil
}

// matching returns a delete for each key that one of the patterns matches.
func (p *pass) matching(page []string) []step {
	m := matcher{index: p.patterns}
	var found []step
	for _, key := range page {
		if id, ok := m.match(key); ok {
			pattern := p.actions.steps[id]
			found = append(found, step{task{rule: pattern.rule, target: key}, "matches " + pattern.target})
		}
	}
	return found
}
