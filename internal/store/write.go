package store

import (
	"context"
	"crypto/rand"
	"fmt"
	"strconv"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

var (
	reserveScript = script(grows, "lib", "reserve")
	commitScript  = script(tidies, "lib", "entry", "commit")
	settleScript  = script(tidies, "lib", "settle")
	putScript     = script(grows, "replid", "lib", "put")
)

// Writer identifies the transaction behind a set of reservations.
type Writer struct {
	Token string
	// XID is zero if unknown. Then only the lease can end the reservation of a writer that died.
	XID   uint64
	Lease time.Duration
	// Snapshot lets the writer take over from those that it shows to have ended.
	Snapshot xact.Snapshot
}

// Claim asks for one reservation.
type Claim struct {
	Ref         keys.Ref
	Fingerprint string
	Versioned   bool
	// Observed is the version of the row, which the writer has locked; none if there is no row.
	Observed Version
	AtLeast  Version
}

// Reserve returns each claim's generation and reserved version. On an error some of the claims
// may have been granted, so the caller must abort them all.
func (s *Store) Reserve(ctx context.Context, w Writer, claims []Claim) ([]Stamp, error) {
	xid, open := "", make(list, len(w.Snapshot.Open))
	if w.XID != 0 {
		xid = strconv.FormatUint(w.XID, 10)
	}
	for i, other := range w.Snapshot.Open {
		open[i] = strconv.FormatUint(other, 10)
	}
	calls := s.split(len(claims), func(i int) keys.Ref { return claims[i].Ref })
	packItems(calls, func(items list) list {
		return list{strconv.Itoa(s.Shards()), w.Token, xid, millis(w.Lease), strconv.FormatUint(w.Snapshot.Max, 10), open, items}
	}, func(_ *call, i int) list {
		c := claims[i]
		return list{c.Ref.Member(), c.Fingerprint, c.Versioned, c.Observed.String(), c.AtLeast.String()}
	})
	replies, err := s.run(ctx, reserveScript, calls...)
	if err != nil {
		return nil, err
	}
	granted := make([]Stamp, len(claims))
	for n, reply := range replies {
		switch reply[0] {
		case "outdated":
			return nil, ErrOutdated
		case "conflict":
			return nil, fmt.Errorf("%w: another open transaction has reserved %.200q", ErrConflict, reply[1])
		case "overflow":
			return nil, fmt.Errorf("%w: the version of %.200q is the largest int64; set the row's version lower", ErrInvalid, reply[1])
		}
		for j, i := range calls[n].items {
			granted[i], _ = parseStamp(reply[1+2*j] + ":" + reply[2+2*j])
		}
	}
	return granted, nil
}

// Fill is an L2 entry to store.
type Fill struct {
	Name, Entry string
	TTL         time.Duration
}

// Written is a reservation whose transaction has committed.
type Written struct {
	Ref      keys.Ref
	Reserved Stamp
	Deleted  bool
	Fills    []Fill
}

// Commit ends reservations. It reports for each whether the fence admits the row as written.
func (s *Store) Commit(ctx context.Context, token string, written []Written) ([]bool, error) {
	calls := s.split(len(written), func(i int) keys.Ref { return written[i].Ref })
	packItems(calls, func(items list) list { return list{token, items} }, func(c *call, i int) list {
		w := written[i]
		fills := make(list, len(w.Fills))
		for j, fill := range w.Fills {
			fills[j] = list{c.addKey(fill.Name), fill.Entry, millis(fill.TTL)}
		}
		return list{w.Ref.Member(), generationText(w.Reserved.Generation), w.Reserved.Version.String(), w.Deleted, fills}
	})
	return s.flags(ctx, commitScript, len(written), calls)
}

// Settlement ends a reservation whose transaction is over. With neither Version nor Gone it is an
// abort: nothing is known of the row, so a new generation starts.
type Settlement struct {
	Ref     keys.Ref
	Token   string
	Version Version
	Gone    bool
}

// Settle reports for each settlement whether the reservation was still there.
func (s *Store) Settle(ctx context.Context, settlements []Settlement) ([]bool, error) {
	calls := s.split(len(settlements), func(i int) keys.Ref { return settlements[i].Ref })
	packItems(calls, nil, func(_ *call, i int) list {
		t := settlements[i]
		return list{t.Ref.Member(), t.Token, t.Version.String(), t.Gone}
	})
	return s.flags(ctx, settleScript, len(settlements), calls)
}

// Put stores payload for a key of a domain with no table, or removes it if payload is nil.
func (s *Store) Put(ctx context.Context, ref keys.Ref, entryName string, payload []byte, ttl time.Duration) (Stamp, error) {
	c := s.split(1, func(int) keys.Ref { return ref })[0]
	c.addKey(entryName)
	c.addKey(s.Receipt(ref.Shard, rand.Text()))
	c.pack(list{ref.Domain, ref.Key, SourcesID([]keys.Ref{ref}), string(payload), millis(ttl), payload == nil})
	replies, err := s.run(ctx, putScript, c)
	if err != nil {
		return Stamp{}, err
	}
	if len(replies[0]) == 0 {
		return Stamp{}, ErrUnarmed
	}
	stamp, _ := parseStamp(replies[0][0] + ":" + replies[0][1])
	return stamp, nil
}
