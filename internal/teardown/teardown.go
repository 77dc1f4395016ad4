// Package teardown removes a deployment from PostgreSQL and Redis. Each step can be repeated, so a
// teardown that was cut short is finished by another.
package teardown

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/provision"
)

// ErrLeaderRuns refuses a teardown that a worker would undo at once.
var ErrLeaderRuns = errors.New("a worker is leading this deployment; stop every worker first, those on standby too")

// Target is what is torn down.
type Target struct {
	Config *config.Config
	Pool   *pgxpool.Pool
	Redis  redis.UniversalClient
	// Force clears a prefix that another deployment wrote, and overrides doubts about the schema's users.
	Force bool
}

// Plan is what there is to remove. No worker can take the lead until it is closed.
type Plan struct {
	target Target
	lead   *pgx.Conn
	// own is the deployment's record, or the config's names if there is none.
	own record

	Slots, Publications []string
	// Recorded means that the deployment has rows, and Schema that no other has, so that the schema goes too.
	Recorded, Schema bool
	// Undelivered and Parked are outbox rows, and Tasks the rules' deletes that are still to be done.
	Undelivered, Parked, Tasks int64
	// Keys are those in Redis, among them the streams with their entries.
	Keys, Invalidations, Events int64
	// RedisLeft is why Redis will not be cleared, or nil.
	RedisLeft error
	// Kept describes what has the config's names, but is not the deployment's to remove.
	Kept []string
}

// Prepare looks at both servers and changes nothing. The caller closes the plan.
func Prepare(ctx context.Context, target Target) (*Plan, error) {
	p := &Plan{target: target}
	if err := p.surveyPostgres(ctx); err != nil {
		p.Close()
		return nil, err
	}
	if p.RedisLeft = p.surveyRedis(ctx); errors.Is(p.RedisLeft, ErrLeaderRuns) {
		p.Close()
		return nil, p.RedisLeft
	}
	return p, nil
}

// Close lets workers lead again.
func (p *Plan) Close() {
	if p.lead != nil {
		_ = p.lead.Close(context.Background())
	}
}

// Empty reports whether nothing was found to remove.
func (p *Plan) Empty() bool {
	return len(p.Slots)+len(p.Publications) == 0 && !p.Recorded && !p.Schema && p.Keys == 0
}

// Apply removes it all. Past the first step it goes on after a failure, above all to drop the slots.
//
// The order keeps clients failing closed. Without the record they cannot arm a shard again, and
// without the shards' records they stop trusting Redis at their next read.
func (p *Plan) Apply(ctx context.Context) error {
	if err := p.removeRecords(ctx); err != nil {
		return fmt.Errorf("nothing was removed: %w", err)
	}
	var errs []error
	for _, slot := range p.Slots {
		if err := decoder.DropSlot(ctx, p.target.Pool, slot); err != nil {
			errs = append(errs, fmt.Errorf("%w; it retains WAL until a role with REPLICATION runs: SELECT pg_drop_replication_slot('%s')", err, slot))
		}
	}
	if p.RedisLeft == nil {
		p.RedisLeft = p.clearRedis(ctx)
	}
	for _, name := range p.Publications {
		drop := "DROP PUBLICATION IF EXISTS " + provision.Name(name)
		if _, err := p.target.Pool.Exec(ctx, drop); err != nil {
			errs = append(errs, fmt.Errorf("drop publication %s: %w; as its owner, run: %s", name, err, drop))
		}
	}
	if p.RedisLeft != nil {
		errs = append(errs, fmt.Errorf("the keys in Redis were left: %w; `cdcworker teardown --yes --force` clears them", p.RedisLeft))
	}
	return errors.Join(errs...)
}
