package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/sandbox"
	"github.com/fencepost-cdc/fencepost/streams"
)

const example = "examples/rooms"

// stage is the deployment of examples/rooms, and an application that caches the name of room 1.
type stage struct {
	*sandbox.Sandbox
	out          io.Writer
	worker       *sandbox.Worker
	roomsProgram string

	coordinator   *fence.Coordinator
	names         *cache.Cache[int, string]
	loads         atomic.Int64
	invalidations chan streams.Invalidation
	// firstLSN is the commit of the first step, which a later one replays.
	firstLSN string
}

func openStage(ctx context.Context, out io.Writer) (*stage, error) {
	root, err := exec.CommandContext(ctx, "go", "list", "-m", "-f", "{{.Dir}}").Output()
	if err != nil {
		return nil, fmt.Errorf("go list: %w", err)
	}
	dir := filepath.Join(strings.TrimSpace(string(root)), example)
	schema, errSchema := os.ReadFile(filepath.Join(dir, "schema.sql"))
	config, errConfig := os.ReadFile(filepath.Join(dir, "config.yaml"))
	if err := errors.Join(errSchema, errConfig); err != nil {
		return nil, fmt.Errorf("%w; run the demo from a checkout of Fencepost", err)
	}
	s := &stage{out: out, invalidations: make(chan streams.Invalidation)}
	// The worker's own patrol would repair the planted drift before it could be shown.
	if s.Sandbox, err = sandbox.Start(ctx, string(schema), string(config)+"\npatrol: {interval: 0}\n"); err != nil {
		return nil, err
	}
	if err := s.open(ctx); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *stage) open(ctx context.Context) (err error) {
	if s.roomsProgram, err = s.Build(ctx, example); err != nil {
		return err
	}
	if _, err := s.Pool.Exec(ctx, `INSERT INTO rooms VALUES (1, 'Lobby', '{view}')`); err != nil {
		return err
	}
	if s.worker, err = s.StartWorker(ctx, s.PostgresURL(), s.Redis.URL()); err != nil {
		return err
	}
	s.OnClose(s.worker.Kill)
	fmt.Fprintf(s.out, "PostgreSQL is at %s and Redis at %s. `cdcworker run` is streaming the tables of %s.\n", s.Postgres.Addr(), s.Redis.Addr(), example)

	if s.coordinator, err = fence.Connect(ctx, s.Pool, s.Client, fence.Options{Timeout: limit}); err != nil {
		return err
	}
	s.OnClose(s.coordinator.Close)
	if s.names, err = cache.New(s.coordinator, cache.Options[int, string]{Domain: "room", Load: s.loadName}); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	s.OnClose(cancel)
	go func() {
		// It ends only with ctx: this Redis has no password and no newer format.
		_ = streams.Subscribe(ctx, s.Client, streams.Options{}, func(inv streams.Invalidation) {
			select {
			case s.invalidations <- inv:
			case <-ctx.Done():
			}
		})
	}()
	_, err = s.next(ctx, func(inv streams.Invalidation) bool { return inv.Gap })
	return err
}

func (s *stage) loadName(ctx context.Context, id int) (name string, version int64, err error) {
	s.loads.Add(1)
	err = s.Pool.QueryRow(ctx, `SELECT name, version FROM rooms WHERE id = $1`, id).Scan(&name, &version)
	return name, version, err
}

func (s *stage) say(format string, args ...any) { fmt.Fprintf(s.out, "   "+format+"\n", args...) }

// next waits for the next entry of the invalidations stream that is wanted.
func (s *stage) next(ctx context.Context, wanted func(streams.Invalidation) bool) (streams.Invalidation, error) {
	for {
		select {
		case inv := <-s.invalidations:
			if wanted(inv) {
				return inv, nil
			}
		case <-ctx.Done():
			return streams.Invalidation{}, fmt.Errorf("wait for an invalidation: %w", ctx.Err())
		}
	}
}

// Where a read is answered.
const fromCache, fromPostgres = "the cache", "PostgreSQL"

// read makes a strong read of room 1, tells of it, and fails unless it went as expected.
func (s *stage) read(ctx context.Context, want, wantFrom string) error {
	loads, from := s.loads.Load(), fromCache
	name, err := s.names.Get(ctx, 1)
	if err != nil {
		return err
	}
	if s.loads.Load() > loads {
		from = fromPostgres
	}
	s.say("Room 1 reads %q, from %s.", name, from)
	if name != want || from != wantFrom {
		return fmt.Errorf("it should have read %q, from %s", want, wantFrom)
	}
	return nil
}

func (s *stage) inspect(ctx context.Context) (repair.Inspection, error) {
	found, err := sandbox.Repair[repair.Inspection](ctx, s.Sandbox, "inspect", "room", "1")
	if err == nil && (found.Fence == nil || found.Fence.Version == nil || found.DBVersion == nil) {
		err = fmt.Errorf("room 1 lacks a fence or a row: %s", found.Relation)
	}
	return found, err
}

// show tells of room 1's fence beside its row, and fails unless they relate as expected.
func (s *stage) show(ctx context.Context, want repair.Relation) error {
	found, err := s.inspect(ctx)
	if err != nil {
		return err
	}
	reserved := "nothing reserved"
	if p := found.Fence.Pending; p != nil && p.Version != nil {
		reserved = fmt.Sprintf("%d reserved by transaction %d", *p.Version, p.XID)
	}
	s.say("`repair inspect room 1`: row at version %d, fence at %d, %s (%s).", *found.DBVersion, *found.Fence.Version, reserved, found.Relation)
	if found.Relation != want {
		return fmt.Errorf("the relation should have been %s", want)
	}
	return nil
}
