package store

import (
	"errors"
	"testing"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// G4: a restart is noticed on the very next read, even though every key came back.
func TestARestartedRedisIsNotTrusted(t *testing.T) {
	server := testenv.Redis(t)
	rdb := testenv.RedisClient(t, server)
	s := armed(t, rdb, "fencepost", 1)
	defer s.Close()
	refs, out := []keys.Ref{s.Ref("room", "1")}, make([]Reading, 1)
	must(t, s.Announce(t.Context(), Change{Op: Insert, Domain: "room", Key: "1", Version: "1"}))
	must(t, s.Read(t.Context(), refs, out))
	before := out[0].Generation

	must(t, rdb.Save(t.Context()).Err())
	server.Kill()
	if err := s.Read(t.Context(), refs, out); !errors.Is(err, ErrUnavailable) {
		t.Fatalf("with Redis down: %v", err)
	}
	must(t, server.Start(t.Context()))
	testenv.Eventually(t, "the shard is seen to be unarmed", func() bool {
		err := s.Read(t.Context(), refs, out)
		if err == nil {
			t.Fatal("the restarted Redis was trusted")
		}
		return errors.Is(err, ErrUnarmed)
	})
	rearm(t, s)
	must(t, s.Read(t.Context(), refs, out))
	if before == 0 || out[0].Raw == "" || out[0].Generation != 0 || out[0].Seen.Valid {
		t.Errorf("the old fence %q must count as missing, but reads as %+v", out[0].Raw, out[0].Fence)
	}
}

func TestAFrozenRedisTimesOut(t *testing.T) {
	server := testenv.Redis(t)
	s := New(testenv.RedisClient(t, server), keys.NewLayout("fencepost", 1), 50*time.Millisecond)
	defer s.Close()
	must(t, server.Freeze())
	err := s.Read(t.Context(), []keys.Ref{s.Ref("room", "1")}, make([]Reading, 1))
	must(t, server.Thaw())
	if !errors.Is(err, ErrTimeout) {
		t.Errorf("got %v", err)
	}
}

func TestAChangedDefinitionVoidsATicket(t *testing.T) {
	s, rdb := newStore(t, 1)
	rdb.FlushAll(t.Context())
	tickets, err := s.Hold(t.Context())
	must(t, err)
	_, err = s.Define(t.Context(), []Definition{{Name: "room", Fingerprint: fingerprint}})
	must(t, err)
	if n, err := s.Arm(t.Context(), tickets, []Definition{{Name: "room", Fingerprint: fingerprint, Open: true}}, true); n != 0 || err != nil {
		t.Errorf("a stale definition reopened a closed domain: %d, %v", n, err)
	}
}

// What release 1 stores must read the same for ever.
func TestStoredFormats(t *testing.T) {
	const g = 1797729612492722
	for raw, want := range map[string]Fence{
		"1797729612492722":                          {Generation: g},
		"1797729612492722007":                       {Generation: g, Version: V(7), Seen: V(7)},
		"1797729612492722,-9223372036854775808,5,d": {Generation: g, Version: V(-1 << 63), Seen: V(5), Deleted: true},
	} {
		if got, err := ParseFence(raw); err != nil || got != want {
			t.Errorf("%s: got %+v, %v", raw, got, err)
		}
	}
	got, err := ParseFence("1797729612492722,7,,,8,TOKEN,900,1797729642492")
	if want := (Reservation{V(8), "TOKEN", 900, time.UnixMilli(1797729642492)}); err != nil || *got.Pending != want {
		t.Errorf("got %+v, %v", got.Pending, err)
	}
	if entry := EncodeEntry("ab", []Stamp{{g, V(7)}, {g, Version{}}}, []byte("x|y")); entry != "ab|1797729612492722:7,1797729612492722:|x|y" {
		t.Errorf("got %q", entry)
	}
	if record := parseRecord("1,4,armed,f00,17"); record != (Record{Shards: 4, Floor: 17, armed: true, replID: "f00"}) {
		t.Errorf("got %+v", record)
	}
}

func FuzzParseFence(f *testing.F) {
	f.Add("1797729612492722007")
	f.Add("1797729612492722,7,,d,8,TOKEN,900,1797729642492")
	f.Add("1797729612492722,,,,,,,,")
	f.Fuzz(func(t *testing.T, raw string) {
		fence, err := ParseFence(raw)
		if err != nil && fence != (Fence{}) {
			t.Fatalf("%q is refused, yet yields %+v", raw, fence)
		}
		if err == nil && raw[:generationDigits] != generationText(fence.Generation) {
			t.Fatalf("%q has generation %d", raw, fence.Generation)
		}
	})
}

func FuzzDecodeEntry(f *testing.F) {
	f.Add("ab|1797729612492722:7,1797729612492722:|x|y")
	f.Fuzz(func(t *testing.T, raw string) {
		stamps, payload, ok := DecodeEntry(raw, "ab", 2)
		if !ok {
			return
		}
		again, same, ok := DecodeEntry(EncodeEntry("ab", stamps, payload), "ab", 2)
		if !ok || len(stamps) != 2 || again[0] != stamps[0] || again[1] != stamps[1] || string(same) != string(payload) {
			t.Fatalf("%q does not survive encoding again", raw)
		}
	})
}
