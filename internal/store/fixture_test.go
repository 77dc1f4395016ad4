package store

import (
	"context"
	"flag"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

func TestMain(m *testing.M) {
	// A fixed seed, unless the command line gives another.
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.nofailfile", "true")
	testenv.Main(m)
}

const fingerprint = "abc123"

// fataler is a *testing.T or a *rapid.T.
type fataler interface {
	Helper()
	Fatal(args ...any)
}

func must(t fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// armed returns a store whose shards are armed, with domain "room" open.
func armed(t fataler, rdb redis.UniversalClient, prefix string, shards int) *Store {
	t.Helper()
	s := New(rdb, keys.NewLayout(prefix, shards), time.Minute)
	rearm(t, s)
	return s
}

func rearm(t fataler, s *Store) {
	t.Helper()
	tickets, err := s.Hold(context.Background())
	must(t, err)
	_, err = s.Arm(context.Background(), tickets, []Definition{{Name: "room", Fingerprint: fingerprint, Open: true}}, false)
	must(t, err)
}

func newStore(t *testing.T, shards int) (*Store, *redis.Client) {
	t.Helper()
	rdb := testenv.RedisClient(t, testenv.Redis(t))
	s := armed(t, rdb, "fencepost", shards)
	t.Cleanup(s.Close)
	return s, rdb
}

func inspect(t fataler, s *Store, ref keys.Ref) Reading {
	t.Helper()
	readings, err := s.Inspect(context.Background(), []keys.Ref{ref})
	must(t, err)
	return readings[0]
}

// claimed gives every shard a checkpoint at position zero, owned by owner.
func claimed(t *testing.T, s *Store, owner string) []xact.Position {
	t.Helper()
	shards, err := s.Progress(t.Context())
	must(t, err)
	from := make([]xact.Position, len(shards))
	for shard, p := range shards {
		from[shard] = p.Position
		must(t, s.Claim(t.Context(), shard, p.Checkpoint, Checkpoint{Deployment: "d", Epoch: "e", Owner: owner, Position: p.Position}, false))
	}
	return from
}
