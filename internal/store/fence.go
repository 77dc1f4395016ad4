package store

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

const generationDigits = 16

// Version is a row version, or none.
type Version struct {
	N     int64
	Valid bool
}

// V is the version n.
func V(n int64) Version { return Version{N: n, Valid: true} }

// VersionOf converts a nullable column.
func VersionOf(n *int64) Version {
	if n == nil {
		return Version{}
	}
	return V(*n)
}

// ParseVersion reads a decimal version. Empty text is none.
func ParseVersion(text string) (Version, error) {
	if text == "" {
		return Version{}, nil
	}
	n, err := strconv.ParseInt(text, 10, 64)
	return V(n), err
}

func (v Version) String() string {
	if !v.Valid {
		return ""
	}
	return strconv.FormatInt(v.N, 10)
}

// AtLeast orders versions, with none below all others.
func (v Version) AtLeast(w Version) bool { return !w.Valid || (v.Valid && v.N >= w.N) }

// Reservation is a writer's claim on a fence.
type Reservation struct {
	Version Version
	Token   string
	// XID is zero if the writer recorded none.
	XID uint64
	// Deadline is by Redis's clock.
	Deadline time.Time
}

// Fence is the state of one key. A Generation of zero means that it is missing or below a floor.
type Fence struct {
	Generation int64
	Version    Version
	Seen       Version
	Deleted    bool
	Pending    *Reservation
}

// Stamp is what an entry records of one source.
type Stamp struct {
	Generation int64
	Version    Version
}

// Admits reports whether an entry with this stamp is valid.
func (f Fence) Admits(s Stamp) bool {
	return f.Generation != 0 && f.Pending == nil && s.Generation == f.Generation && s.Version.AtLeast(f.Version)
}

// Borrowed is the stamp of a source whose version the loader does not tell. Its row is at least as new
// as the fence, so the fence's version stands in, unless a writer may be about to commit that same one.
func (f Fence) Borrowed() Stamp {
	if f.Pending != nil {
		return Stamp{Generation: f.Generation}
	}
	return Stamp{Generation: f.Generation, Version: f.Version}
}

// belowFloor is what counts of f once a floor has passed it. It is the twin of revive in lua/lib.lua.
func (f Fence) belowFloor() Fence {
	if f.Pending == nil {
		return Fence{}
	}
	kept := *f.Pending
	kept.Version = Version{}
	return Fence{Pending: &kept}
}

// ParseFence reads a stored fence. It is the twin of decode in lua/lib.lua.
func ParseFence(raw string) (Fence, error) {
	if len(raw) >= generationDigits {
		if generation, ok := digits(raw[:generationDigits]); ok {
			if f, ok := parseState(raw[generationDigits:]); ok {
				f.Generation = generation
				return f, nil
			}
		}
	}
	return Fence{}, fmt.Errorf("%w: %.80q is not a fence", ErrInvalid, raw)
}

func parseState(rest string) (Fence, bool) {
	if rest == "" {
		return Fence{}, true
	}
	if n, ok := digits(rest); ok && len(rest) == 3 {
		return Fence{Version: V(n), Seen: V(n)}, true
	}
	var fields [8]string
	count := 0
	for field := range strings.SplitSeq(rest, ",") {
		if count == len(fields) {
			return Fence{}, false
		}
		fields[count] = field
		count++
	}
	version, errVersion := ParseVersion(fields[1])
	seen, errSeen := ParseVersion(fields[2])
	if (count != 4 && count != 8) || fields[0] != "" || errVersion != nil || errSeen != nil || (fields[3] != "" && fields[3] != "d") {
		return Fence{}, false
	}
	f := Fence{Version: version, Seen: seen, Deleted: fields[3] == "d"}
	if count == 4 {
		return f, true
	}
	reserved, err := ParseVersion(fields[4])
	xid, okXID := digits("0" + fields[6])
	deadline, okDeadline := digits(fields[7])
	f.Pending = &Reservation{Version: reserved, Token: fields[5], XID: uint64(xid), Deadline: time.UnixMilli(deadline)}
	return f, err == nil && fields[5] != "" && okXID && okDeadline
}

// digits reads up to 18 decimal digits, and nothing else.
func digits(text string) (n int64, ok bool) {
	for i := range len(text) {
		if text[i] < '0' || text[i] > '9' {
			return 0, false
		}
		n = n*10 + int64(text[i]-'0')
	}
	return n, len(text) > 0 && len(text) <= 18
}

func generationText(generation int64) string {
	return fmt.Sprintf("%0*d", generationDigits, generation)
}
