package worker

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/lease"
	"github.com/fencepost-cdc/fencepost/internal/logging"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/wait"
)

const (
	standbyInterval = 250 * time.Millisecond
	// pollLease is how soon a standby replaces a dead leader when there is no connection to hold the lead.
	pollLease = 2 * time.Second
)

// ErrLeaderRuns is what Setup returns while a worker leads.
var ErrLeaderRuns = errors.New("a worker is leading this deployment")

// lead runs work as the only leader. Leading only saves effort: it is the checkpoint that shuts out a deposed leader.
func (w *Worker) lead(ctx context.Context, standby bool, work func(*session, context.Context) error) error {
	s := &session{Worker: w, owner: rand.Text(), keeper: &deployment.Keeper{Config: w.Config, Pool: w.Pool, Store: w.Store, Engine: w.engine}}
	try := func() (bool, error) { return s.leadByLease(ctx, work) }
	if w.Config.Outbox.Mode != config.OutboxPoll {
		limited, cancel := context.WithTimeout(ctx, checkTimeout)
		conn, err := decoder.Connect(limited, w.Config.Postgres.DirectURL(), w.Config.Postgres.LeaderTimeout)
		cancel()
		if err != nil {
			return err
		}
		defer conn.Close()
		s.conn, s.pid, try = conn, conn.PID(), func() (bool, error) { return s.leadByLock(ctx, work) }
	}
	for ctx.Err() == nil {
		if led, err := try(); led || err != nil {
			return err
		}
		if !standby {
			return ErrLeaderRuns
		}
		if err := w.standBy(ctx); err != nil {
			return err
		}
		wait.For(ctx, standbyInterval)
	}
	return ctx.Err()
}

// leadByLock holds the lead for as long as the replication connection lives.
func (s *session) leadByLock(ctx context.Context, work func(*session, context.Context) error) (bool, error) {
	limited, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if led, err := s.conn.TryLead(limited, s.Config.Postgres.Slot); !led || err != nil {
		return false, err
	}
	// Visibility is judged through the pool, so it must lead to the database that is streamed.
	same, err := s.leads(limited)
	if err != nil {
		return false, err
	}
	if !same {
		// A connection that has just died, in a restart say, is no mistake in the config.
		if _, _, err := s.conn.Identify(limited); err != nil {
			return false, err
		}
		return false, catalog.Findings{{
			Subject: "postgres", Problem: "the replication connection leads to another server or database than postgres.url, or through a pooler",
			Fix: "point postgres.replication_url directly at the primary, and at the same database",
		}}
	}
	return true, work(s, ctx)
}

// leads asks whether the lock is still this session's. The checkpoint guards only what goes to the
// streams, so a leader that was frozen must ask before it changes publications, domains or slots.
// When polling, the loss of the lease ends the session's context.
func (s *session) leads(ctx context.Context) (held bool, err error) {
	if s.conn == nil {
		return true, nil
	}
	err = s.Pool.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_locks WHERE pid = $1::int8 AND locktype = 'advisory'
		               AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))`, int64(s.pid)).Scan(&held)
	if err != nil {
		return false, fmt.Errorf("look for the replication connection: %w", err)
	}
	return held, nil
}

// leadByLease needs no session state in PostgreSQL, so it also works through a transaction pooler.
func (s *session) leadByLease(ctx context.Context, work func(*session, context.Context) error) (led bool, err error) {
	locks := lease.New(s.Redis, s.Config.Redis.Prefix, logging.Slog(s.Log))
	err = locks.Hold(ctx, registry.PollLease, pollLease, 0, func(ctx context.Context, _ int64) error {
		led = true
		return work(s, ctx)
	})
	if !led && errors.Is(err, lease.ErrLocked) {
		return false, nil
	}
	return led, err
}

// standBy notes whether the leader is alive, which is what makes a standby ready.
func (w *Worker) standBy(ctx context.Context) error {
	shards, err := w.Store.Progress(ctx)
	if err != nil {
		return err
	}
	if w.health.become(Standby, nil) {
		w.lag.forget()
		w.Log.Info("standing by: another worker leads")
	}
	if idle := shards[0].Idle(); idle < registry.SilentAfter {
		w.health.beat(time.Now().Add(-idle))
	}
	return nil
}
