package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/outbox"
)

// Outcome is what is known of a transaction.
type Outcome int

const (
	unknown Outcome = iota
	committed
	undone
)

// Change is what a write does to its row.
type Change int

const (
	// store inserts or updates the row with its reserved version, and remove deletes it. Both are fenced.
	store Change = iota
	remove
	// The rest know nothing of fences.
	bump
	noBump
	reinsert
)

// Write is one transaction: a change of one row, a line in the journal and an outbox event.
type Write struct {
	// ID rises from write to write, and is the value that is stored.
	ID     int64
	Domain string
	Key    int
	Change Change
	// Linger passes between the change and the end of the transaction.
	Linger            time.Duration
	RollBack, Abandon bool
}

var errRollBack = errors.New("rolled back on purpose")

func (w Write) fenced() bool { return w.Change <= remove }

// apply does everything but end the transaction. version is the reserved one, if the write is fenced.
func (w Write) apply(ctx context.Context, tx pgx.Tx, version int64) error {
	table, batch := tables[w.Domain], &pgx.Batch{}
	upsert := "INSERT INTO " + table + " AS t VALUES ($1, $2, $3) ON CONFLICT (key) DO UPDATE SET value = $2"
	batch.Queue("INSERT INTO journal VALUES ($1, true)", w.ID)
	if w.Change == remove || w.Change == reinsert {
		batch.Queue("DELETE FROM "+table+" WHERE key = $1", w.Key)
	}
	switch w.Change {
	case store:
		batch.Queue(upsert+", version = $3", w.Key, w.ID, version)
	case bump:
		batch.Queue(upsert+", version = t.version + 1", w.Key, w.ID, 1)
	case noBump, reinsert:
		batch.Queue(upsert, w.Key, w.ID, 1)
	}
	if err := tx.SendBatch(ctx, batch).Close(); err != nil {
		return err
	}
	event := outbox.Event{Topic: w.Domain, Key: strconv.Itoa(w.Key), Type: "written", Payload: w.ID}
	if _, err := outbox.In(tx).Emit(ctx, event); err != nil {
		return err
	}
	if time.Sleep(w.Linger); w.RollBack {
		return errRollBack
	}
	return nil
}

// transact runs fn in a plain transaction.
func transact(ctx context.Context, pool *pgxpool.Pool, fn func(pgx.Tx) error) Outcome {
	outcome := undone
	if err := pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		err := fn(tx)
		if err == nil {
			outcome = unknown
		}
		return err
	}); err != nil {
		return outcome
	}
	return committed
}

// resolve learns a write's outcome, and makes it final. Claiming its line in the journal waits for a
// transaction that is still open, and dooms one that has yet to get there.
func resolve(ctx context.Context, pool *pgxpool.Pool, id int64) (Outcome, error) {
	var found bool
	err := pool.QueryRow(ctx, `
		INSERT INTO journal VALUES ($1, false) ON CONFLICT (id) DO UPDATE SET id = $1 RETURNING committed`, id).Scan(&found)
	switch {
	case err != nil:
		return unknown, fmt.Errorf("look up write %d: %w", id, err)
	case found:
		return committed, nil
	}
	return undone, nil
}
