// Package status describes a deployment from what PostgreSQL and Redis hold, so it needs no
// running worker. It changes nothing, and reports what one server knows when the other is down.
package status

import (
	"time"

	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// State sums a report up.
type State string

// The states. Down means that changes are not known to be flowing.
const (
	OK       State = "ok"
	Degraded State = "degraded"
	Down     State = "down"
)

// Report is the output of `cdcworker status --json`. What could not be read, or does not apply, is nil.
// It holds no keys.
type Report struct {
	State    State     `json:"state"`
	Problems []Problem `json:"problems"`
	Prefix   string    `json:"prefix"`
	Mode     string    `json:"outbox_mode"`
	Shards   int       `json:"shards"`

	Leader       *Leader             `json:"leader"`
	Lag          Lag                 `json:"lag"`
	Slot         *Slot               `json:"slot"`
	Replay       *repair.ReplayRange `json:"replay"`
	Reservations *Reservations       `json:"reservations"`
	Outbox       *Outbox             `json:"outbox"`
	Domains      []Domain            `json:"domains"`
	Gaps         []Gap               `json:"gaps"`

	// Complete is false if a server could not be read, or holds no such deployment.
	Complete bool `json:"complete"`
}

// Problem is something to act on. Text names the remedy; Detail is a server's own words.
type Problem struct {
	Text   string `json:"text"`
	Detail string `json:"detail,omitempty"`
}

// Leader is the worker that leads, or that led last.
type Leader struct {
	Name  string `json:"name"`
	Alive bool   `json:"alive"`
	// IdleSeconds is nil if it has applied nothing.
	IdleSeconds *float64 `json:"idle_seconds"`
}

// Lag is how far Redis is behind PostgreSQL.
type Lag struct {
	Bytes   *int64   `json:"bytes"`
	Seconds *float64 `json:"seconds"`
}

// Slot is the live replication slot.
type Slot struct {
	Name string `json:"name"`
	// State is active, inactive, lost, missing or foreign.
	State    string `json:"state"`
	Retained int64  `json:"retained_bytes"`
	// Headroom is nil if max_slot_wal_keep_size sets no cap.
	Headroom *int64 `json:"headroom_bytes"`

	endangered bool
}

// Reservations counts the fenced writes in progress.
type Reservations struct {
	Pending int `json:"pending"`
	Overdue int `json:"overdue"`
}

// Outbox counts the rows that are not delivered.
type Outbox struct {
	Backlog int64 `json:"backlog"`
	Parked  int64 `json:"parked"`
}

// Domain is one domain and its latest patrols, the newest first.
type Domain struct {
	Name      string `json:"name"`
	Table     string `json:"table"`
	Versioned bool   `json:"versioned"`
	// Closed says why its reads go to PostgreSQL. It is empty while the domain is open.
	Closed  string   `json:"closed"`
	Patrols []Patrol `json:"patrols"`
}

// Patrol is a finished pass over a domain.
type Patrol struct {
	FinishedAt time.Time `json:"finished_at"`
	DryRun     bool      `json:"dry_run"`
	Scanned    int64     `json:"scanned"`
	Drift      int64     `json:"drift"`
	Repaired   int64     `json:"repaired"`
}

// Gap is a stretch of WAL that could not be delivered.
type Gap struct {
	From    xact.LSN  `json:"from_lsn"`
	To      xact.LSN  `json:"to_lsn"`
	Reason  string    `json:"reason"`
	FoundAt time.Time `json:"found_at"`
}
