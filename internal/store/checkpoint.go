package store

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/xact"
)

var (
	progressScript = script(readOnly, "replid", "progress")
	claimScript    = script(tidies, "lib", "claim")
)

// Checkpoint says how far a shard has got, and in whose history.
type Checkpoint struct {
	// Deployment and Epoch identify the source. Both are empty if the shard has no checkpoint.
	Deployment, Epoch string
	// Incarnation changes when PostgreSQL may have taken commits back.
	Incarnation string
	// Position is that of the first change that is not applied.
	Position xact.Position
	// Witness names the last transaction before Position.
	Witness string
	// Owner is the leader's session; Leader names its host and process for people.
	Owner, Leader string
}

// Progress is a shard at one moment.
type Progress struct {
	Checkpoint
	Record Record
	// Distrust is why the shard cannot serve reads, or nil.
	Distrust error
	// Seq and Newest are the seq and the id of the last invalidation.
	Seq    int64
	Newest string
	// Now and AppliedAt are by Redis's clock.
	Now, AppliedAt   time.Time
	Pending, Overdue int
}

// Idle is how long ago a worker last moved the checkpoint.
func (p Progress) Idle() time.Duration { return p.Now.Sub(p.AppliedAt) }

// Progress reads every shard in one round trip.
func (s *Store) Progress(ctx context.Context) ([]Progress, error) {
	replies, err := s.run(ctx, progressScript, s.everyShard(func(*call) {})...)
	if err != nil {
		return nil, err
	}
	shards := make([]Progress, len(replies))
	for shard, reply := range replies {
		fields := map[string]string{}
		for pair := range slices.Chunk(reply, 2) {
			fields[pair[0]] = pair[1]
		}
		number := func(name string) int64 {
			n, _ := digits(fields[name])
			return n
		}
		p := Progress{
			Record: parseRecord(fields["record"]), Seq: number("seq"), Newest: fields["newest"],
			Now: time.UnixMilli(number("now")), AppliedAt: time.UnixMilli(number("applied_at")),
			Pending: int(number("pending")), Overdue: int(number("overdue")),
		}
		if p.Record.newer {
			return nil, ErrNewer
		}
		p.Distrust = p.Record.trust(fields["replid"], s.Shards())
		if fields["position"] != "" {
			position, err := xact.ParsePosition(fields["position"])
			if err != nil {
				return nil, fmt.Errorf("%w: checkpoint in %s: %w; delete that key to start over", ErrInvalid, s.State(shard), err)
			}
			p.Checkpoint = Checkpoint{
				Deployment: fields["deployment"], Epoch: fields["epoch"], Incarnation: fields["incarnation"],
				Position: position, Witness: fields["witness"], Owner: fields["owner"], Leader: fields["leader"],
			}
		}
		shards[shard] = p
	}
	return shards, nil
}

// Applied is the LSN before which every shard holds every commit of the given epoch.
func Applied(shards []Progress, epoch string) xact.LSN {
	lsn := shards[0].Position.LSN
	for _, p := range shards {
		if p.Epoch != epoch {
			return 0
		}
		lsn = min(lsn, p.Position.LSN)
	}
	return lsn
}

// Claim replaces a shard's checkpoint, provided that it is still was. With reset, it also raises
// the shard's floor and publishes a reset, in the same step.
func (s *Store) Claim(ctx context.Context, shard int, was, now Checkpoint, reset bool) error {
	position := ""
	if was != (Checkpoint{}) {
		position = was.Position.String()
	}
	c := s.newCall(shard)
	c.pack(list{was.Epoch, position, map[string]string{
		"deployment": now.Deployment, "epoch": now.Epoch, "incarnation": now.Incarnation,
		"position": now.Position.String(), "witness": now.Witness, "owner": now.Owner, "leader": now.Leader,
	}, reset})
	replies, err := s.run(ctx, claimScript, c)
	if err == nil && replies[0][0] != "ok" {
		return ErrMoved
	}
	return err
}

// Replicated returns the LSN up to which this many replicas hold every shard, waiting up to patience.
func (s *Store) Replicated(ctx context.Context, replicas int, patience time.Duration) (xact.LSN, error) {
	var lowest xact.LSN
	for shard := range s.Shards() {
		lsn, err := Bounded(ctx, s.timeout+patience, func(ctx context.Context) (xact.LSN, error) {
			node, err := s.Node(ctx, shard)
			if err != nil {
				return 0, err
			}
			// WAIT covers only its own connection's writes, so it needs one that follows the checkpoint.
			pipe := node.Pipeline()
			position := pipe.HGet(ctx, s.State(shard), "position")
			pipe.HIncrBy(ctx, s.State(shard), "waits", 1)
			acked := redis.NewIntCmd(ctx, "wait", replicas, patience.Milliseconds())
			_ = pipe.Process(ctx, acked)
			if _, err := pipe.Exec(ctx); err != nil {
				return 0, err
			}
			if acked.Val() < int64(replicas) {
				return 0, fmt.Errorf("%w: %d of the %d replicas in redis.wait_replicas hold shard %d", ErrUnavailable, acked.Val(), replicas, shard)
			}
			at, err := xact.ParsePosition(position.Val())
			return at.LSN, err
		})
		if err != nil {
			return 0, err
		}
		if shard == 0 || lsn < lowest {
			lowest = lsn
		}
	}
	return lowest, nil
}
