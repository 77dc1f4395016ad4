package worker

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/pipeline"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

// poll delivers the outbox without logical replication.
func (s *session) poll(ctx context.Context, group *errgroup.Group) error {
	wake := make(chan struct{}, 1)
	group.Go(func() error {
		for ctx.Err() == nil {
			if err := s.listen(ctx, wake); ctx.Err() == nil {
				s.journal.report("listen", "LISTEN failed, so events wait for outbox.poll_interval; postgres.replication_url can bypass a pooler", err)
			}
			wait.For(ctx, 2*time.Second)
		}
		return nil
	})
	s.health.become(Leading, nil)
	s.Log.Info("polling the outbox")
	s.startJobs(ctx, group)
	for ctx.Err() == nil {
		more, err := s.pollOnce(ctx)
		if err != nil && ctx.Err() == nil {
			return err
		}
		if more {
			continue
		}
		// A pass is also the heartbeat, so it cannot wait for as long as readiness lasts.
		select {
		case <-ctx.Done():
		case <-wake:
		case <-time.After(min(s.Config.Outbox.PollInterval, registry.SilentAfter/2)):
		}
	}
	return nil
}

func (s *session) pollOnce(ctx context.Context) (more bool, _ error) {
	limited, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	polled, err := delivery.Poll(limited, s.Pool, s.deployment.Prefix)
	if err != nil {
		return false, err
	}
	for _, held := range s.pipeline.From {
		if held.LSN > polled.From {
			return false, pipeline.ErrDiverged
		}
	}
	if err := s.fromOutbox(ctx, polled.To); err != nil {
		return false, err
	}
	s.health.beat(time.Now())
	return polled.More, nil
}

func (s *session) listen(ctx context.Context, wake chan<- struct{}) error {
	config, err := pgxpool.ParseConfig(s.Config.Postgres.DirectURL())
	if err != nil {
		return err
	}
	delete(config.ConnConfig.RuntimeParams, "replication")
	opening, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	conn, err := pgx.ConnectConfig(opening, config.ConnConfig)
	if err != nil {
		return err
	}
	defer func() {
		limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = conn.Close(limited)
	}()
	for _, err = conn.Exec(opening, "LISTEN "+delivery.Channel); err == nil; _, err = conn.WaitForNotification(ctx) {
		select {
		case wake <- struct{}{}:
		default:
		}
	}
	return err
}
