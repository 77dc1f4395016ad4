package store

import (
	"strings"
)

// format is the newest layout of Redis data that this release knows. It is also in lua/lib.lua.
const format = 1

// Record is what a shard says of itself.
type Record struct {
	// Shards is zero if the record is missing.
	Shards int
	Floor  int64
	armed  bool
	replID string
	newer  bool
}

func parseRecord(raw string) Record {
	written, rest, _ := strings.Cut(raw, ",")
	if n, _ := digits(written); n > format {
		return Record{newer: true}
	}
	count, rest, _ := strings.Cut(rest, ",")
	state, rest, _ := strings.Cut(rest, ",")
	replID, floorText, _ := strings.Cut(rest, ",")
	shards, okShards := digits(count)
	floor, okFloor := digits(floorText)
	if !okShards || !okFloor {
		return Record{}
	}
	return Record{Shards: int(shards), Floor: floor, armed: state == "armed", replID: replID}
}

// trust reports why the shard's fences cannot be believed, when read from a server with this replication id.
func (r Record) trust(replID string, shards int) error {
	switch {
	case r.newer:
		return ErrNewer
	case r.Shards != 0 && r.Shards != shards:
		return ErrOutdated
	case !r.armed || replID == "" || r.replID != replID:
		return ErrUnarmed
	}
	return nil
}

// Reading is a fence as a reader may use it.
type Reading struct {
	Fence
	// Fingerprint is that of the domain's definition, or empty while the domain is closed.
	Fingerprint string
	// Raw is the stored text, for compare-and-set.
	Raw string
}

type domainRecord struct {
	floor       int64
	fingerprint string
}

func parseDomain(raw string) domainRecord {
	floorText, rest, _ := strings.Cut(raw, ",")
	fingerprint, state, _ := strings.Cut(rest, ",")
	floor, ok := digits(floorText)
	if !ok || state != "open" {
		fingerprint = ""
	}
	return domainRecord{floor: floor, fingerprint: fingerprint}
}

// reading applies the floors. Text that is not a fence counts as missing, as it does in Lua.
func reading(shard Record, domain domainRecord, raw string) Reading {
	r := Reading{Fingerprint: domain.fingerprint, Raw: raw}
	if raw != "" {
		r.Fence, _ = ParseFence(raw)
	}
	if r.Generation < max(shard.Floor, domain.floor) {
		r.Fence = r.belowFloor()
	}
	return r
}
