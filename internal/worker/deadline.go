package worker

import (
	"context"
	"fmt"
	"time"
)

// A connection that died silently never answers, so no step runs without one of these limits.
const (
	redisTimeout = 5 * time.Second
	// checkTimeout bounds one pass of any periodic task, and each of the short steps that open a session.
	checkTimeout = 30 * time.Second
	// bulkTimeout bounds a transaction that may rewrite the whole outbox.
	bulkTimeout = 10 * time.Minute
)

// within runs a step that must end within limit.
func within(ctx context.Context, limit time.Duration, step func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return step(ctx)
}

// whileAlive runs a step of any length, as long as it calls alive at least once per limit.
func whileAlive(ctx context.Context, limit time.Duration, step func(ctx context.Context, alive func()) error) error {
	watched, cancel := context.WithCancel(ctx)
	defer cancel()
	timer := time.AfterFunc(limit, cancel)
	defer timer.Stop()
	err := step(watched, func() { timer.Reset(limit) })
	if err != nil && watched.Err() != nil && ctx.Err() == nil {
		return fmt.Errorf("no progress for %s (%w): %s", limit, context.DeadlineExceeded, err.Error())
	}
	return err
}
