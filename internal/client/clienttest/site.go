// Package clienttest is the application that the tests of packages cache, fence and streams share:
// rooms and their members, in a real deployment, seen by any number of nodes.
package clienttest

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"strconv"
	"testing"

	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

const schema = `
	CREATE TABLE rooms (
		id bigint PRIMARY KEY, name text NOT NULL, version bigint NOT NULL DEFAULT 1,
		slug text NOT NULL DEFAULT gen_random_uuid(), parent bigint REFERENCES rooms DEFERRABLE INITIALLY DEFERRED);
	CREATE UNIQUE INDEX ON rooms (slug);
	ALTER TABLE rooms REPLICA IDENTITY FULL;
	CREATE TABLE members (room_id bigint, user_id bigint, role text NOT NULL, version bigint NOT NULL DEFAULT 1, PRIMARY KEY (room_id, user_id));
	INSERT INTO rooms (id, name, slug) SELECT n, 'old', 'room-' || n FROM generate_series(1, 20) n;
	INSERT INTO members VALUES (1, 1, 'guest'), (1, 2, 'guest'), (2, 1, 'guest');`

// Config is the worker's config. The patrol is off, so that it cannot mend what a test means to catch.
const Config = `
patrol: {interval: 0}
replay: {window: 0}
domains:
  - {name: room, table: rooms, key: [id], version: version}
  - {name: slug, table: rooms, key: [slug], version: version}
  - {name: member, table: members, key: [room_id, user_id], version: version}
  - {name: user_rooms, table: members, key: [user_id]}
  - {name: report}
`

var quiet = slog.New(slog.DiscardHandler)

// Site is a deployment that is set up, with its worker down. Rooms 1 to 20 are named "old".
type Site struct {
	*rig.Rig
	t *testing.T
}

// New makes a site. Options.Schema is added to the site's, and Options.Config replaces Config.
func New(t *testing.T, o rig.Options) *Site {
	t.Helper()
	o.Schema, o.Config = schema+o.Schema, cmp.Or(o.Config, Config)
	s := &Site{Rig: rig.New(t, o), t: t}
	s.Setup()
	return s
}

// Plain makes the usual site, for a test that runs in parallel with others.
func Plain(t *testing.T) *Site {
	t.Helper()
	t.Parallel()
	return New(t, rig.Options{})
}

// Work starts a worker, and waits until it has caught up.
func (s *Site) Work() *rig.Worker {
	s.t.Helper()
	worker := s.Start()
	s.Sync()
	return worker
}

// Room reads a room's fence.
func (s *Site) Room(id int64) store.Reading {
	s.t.Helper()
	return s.Fence("room", strconv.FormatInt(id, 10))
}

// Name reads a room's name from PostgreSQL.
func (s *Site) Name(id int64) string {
	s.t.Helper()
	return testenv.Value[string](s.t, s.Pool, `SELECT name FROM rooms WHERE id = $1`, id)
}

// Reservations counts the open reservations of every shard.
func (s *Site) Reservations() (n int) {
	s.t.Helper()
	shards, err := s.Store.Progress(context.Background())
	Must(s.t, err)
	for _, shard := range shards {
		n += shard.Pending
	}
	return n
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Is ends the test unless err is want.
func Is(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

// Equal ends the test unless got is want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
