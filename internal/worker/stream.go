package worker

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/pipeline"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// run is a whole session. It returns nil when ctx ends, or when the next session should follow at once.
func (s *session) run(ctx context.Context) error {
	if err := s.open(ctx); err != nil {
		return err
	}
	// A first try before anything is redelivered, so that the reset entry leads. Open writers can delay it.
	early, cancel := context.WithTimeout(ctx, time.Second)
	_ = s.rearm(early)
	cancel()

	group, groupCtx := errgroup.WithContext(ctx)
	groupCtx, stop := context.WithCancel(groupCtx)
	defer stop()
	s.startUpkeep(groupCtx, group)
	group.Go(func() error {
		defer stop()
		if s.conn == nil {
			return s.poll(groupCtx, group)
		}
		return s.stream(groupCtx, group)
	})
	err := group.Wait()
	if errors.Is(err, pipeline.ErrDiverged) || undecodable(err) {
		limited, cancel := context.WithTimeout(ctx, checkTimeout)
		defer cancel()
		return errors.Join(err, deployment.EndEpoch(limited, s.Pool, s.deployment.Prefix))
	}
	return err
}

// undecodable reports whether the stream met WAL from a time when a publication had another name.
// No retry gets past that.
func undecodable(err error) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && pgErr.Code == "42704" && strings.Contains(pgErr.Where, "pgoutput")
}

func (s *session) stream(ctx context.Context, group *errgroup.Group) error {
	if s.pipeline.Lowest().LSN < s.slot.Confirmed {
		if streamed, err := s.redeliver(ctx); streamed || err != nil {
			return err
		}
	}
	if err := within(ctx, checkTimeout, s.Repairer.Trail); err != nil {
		s.journal.report("trail", "could not set up the replay slot", err)
	}
	// The stream starts at the slot and not at the checkpoint: what lies between proves the history.
	stream, err := s.startStream(ctx, s.Config.Postgres.Slot, s.slot.Confirmed)
	if err != nil {
		return err
	}
	s.health.become(Leading, nil)
	s.Log.Info("streaming", zap.String("slot", s.Config.Postgres.Slot), zap.Stringer("lsn", s.slot.Confirmed))
	s.startJobs(ctx, group)
	group.Go(func() error { return s.every(ctx, "heartbeat", time.Second, s.heartbeat) })
	group.Go(func() error { return s.every(ctx, "rescue", 2*time.Second, s.rescuer()) })
	return s.pipeline.Stream(ctx, stream, pipeline.Continuity{Start: s.slot.Confirmed, Position: s.furthest.Position, Witness: s.furthest.Witness}, 0)
}

// startStream makes sure that the stream begins at from. If someone moved the slot since it was
// read, PostgreSQL would begin later without a word; once the slot is ours, no one can.
func (s *session) startStream(ctx context.Context, name string, from xact.LSN) (*decoder.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	stream, err := s.conn.Stream(ctx, s.Pool, name, from, s.Config.Postgres.Publication, s.Config.Postgres.OutboxPublication())
	if err != nil {
		return nil, err
	}
	slot, err := decoder.ReadSlot(ctx, s.Pool, name)
	if err == nil && slot.Confirmed > from {
		err = fmt.Errorf("someone else moved slot %s from %s to %s", name, from, slot.Confirmed)
	}
	if err != nil {
		stream.Close()
		return nil, err
	}
	return stream, nil
}

// fromOutbox may take any time, as long as batches keep reaching Redis.
func (s *session) fromOutbox(ctx context.Context, until xact.LSN) error {
	defer func() { s.pipeline.Observe = s.observe }()
	return whileAlive(ctx, 2*checkTimeout, func(ctx context.Context, alive func()) error {
		s.pipeline.Observe = func(a pipeline.Applied) {
			alive()
			s.observe(a)
		}
		return s.pipeline.FromOutbox(ctx, until)
	})
}

// copyTrail returns a temporary copy of the trailing slot and its start, or no name if that has nothing before until.
func (s *session) copyTrail(ctx context.Context, until xact.LSN) (name string, start xact.LSN, err error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	trailing, err := decoder.ReadSlot(ctx, s.Pool, s.Config.Postgres.ReplaySlot())
	if err != nil || !trailing.Usable() || trailing.Confirmed >= until {
		return "", until, err
	}
	name, start, err = s.conn.CopySlot(ctx, s.Config.Postgres.ReplaySlot())
	if err == nil {
		return name, min(start, until), nil
	}
	// Going on without the copy gives its WAL up for good, so a lost connection is no reason to.
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); !ok || pgErr.SeverityUnlocalized != "ERROR" || pgErr.Code == "57014" {
		return "", 0, err
	}
	s.Log.Warn("cannot redeliver from the replay slot", zap.Error(err))
	return "", until, nil
}

// redeliver brings shards that are behind the slot up to it: from the trailing slot as far back as
// that goes, and before that from the outbox. If it streamed, the connection is used up.
func (s *session) redeliver(ctx context.Context) (streamed bool, err error) {
	until := s.slot.Confirmed
	copied, start, err := s.copyTrail(ctx, until)
	if err != nil {
		return false, err
	}
	if lost := max(s.pipeline.Lowest().LSN, s.deployment.Start); lost < start {
		if err := s.reportGap(ctx, lost, start, "the checkpoint in Redis is older than the WAL that the slots keep"); err != nil {
			return false, err
		}
	}
	if s.pipeline.Lowest().LSN < start {
		if err := s.fromOutbox(ctx, start); err != nil {
			return false, err
		}
	}
	if copied == "" {
		return false, nil
	}
	from := s.pipeline.Lowest().LSN
	if from >= until {
		return true, nil
	}
	s.health.become(Starting, errors.New("redelivering what Redis lost"))
	s.Log.Info("redelivering from the replay slot", zap.Stringer("from_lsn", from), zap.Stringer("to_lsn", until))
	stream, err := s.startStream(ctx, copied, from)
	if err != nil {
		return false, err
	}
	return true, s.pipeline.Stream(ctx, stream, pipeline.Continuity{Start: from}, until)
}

// catchUpFromOutbox gives the shards of a new epoch their first position, so that a later worker
// does not take them for shards that lost it.
func (s *session) catchUpFromOutbox(ctx context.Context) error {
	if s.pipeline.Lowest() != (xact.Position{}) || s.slot.Confirmed > s.deployment.Start {
		return nil
	}
	return s.fromOutbox(ctx, s.deployment.Start)
}
