package rig

import (
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// Entry is the fields of a stream entry.
type Entry map[string]string

// Sync waits until a worker has applied everything committed so far.
func (r *Rig) Sync() {
	r.t.Helper()
	ctx := r.t.Context()
	var target xact.LSN
	testenv.Eventually(r.t, "the worker has applied everything", func() bool {
		if target == 0 {
			// The commit flushes the WAL, so that the worker is told of this position at once.
			_ = r.Pool.QueryRow(ctx, `SELECT pg_current_wal_insert_lsn()::text FROM pg_current_xact_id()`).Scan(&target)
		}
		d, errLoad := registry.Load(ctx, r.Pool, r.Store.Prefix())
		shards, err := r.Store.Progress(ctx)
		return target != 0 && errLoad == nil && err == nil && d.Source != "" && store.Applied(shards, d.EpochID) >= target
	})
}

// Fence reads the fence of a key, given as its columns' text.
func (r *Rig) Fence(domain string, parts ...string) store.Reading {
	r.t.Helper()
	readings, err := r.Store.Inspect(r.t.Context(), []keys.Ref{r.Store.Ref(domain, keys.Join(parts...))})
	r.must(err)
	return readings[0]
}

// Invalidations returns every shard's invalidations, one shard after another.
func (r *Rig) Invalidations() []Entry {
	r.t.Helper()
	return r.entries(r.Store.Invalidations)
}

// Events returns every shard's events, one shard after another.
func (r *Rig) Events() []Entry {
	r.t.Helper()
	return r.entries(r.Store.Events)
}

func (r *Rig) entries(stream func(shard int) string) []Entry {
	r.t.Helper()
	var entries []Entry
	for shard := range r.Store.Shards() {
		messages, err := r.Redis.XRange(r.t.Context(), stream(shard), "-", "+").Result()
		r.must(err)
		for _, message := range messages {
			entry := Entry{}
			for name, value := range message.Values {
				entry[name], _ = value.(string)
			}
			entries = append(entries, entry)
		}
	}
	return entries
}
