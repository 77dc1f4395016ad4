package web

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/keys"
)

const shownRows, shownKeyBytes = 12, 300

// keyRow is a line of either table. Versions are text, since JavaScript's numbers stop at 2^53.
type keyRow struct {
	At      time.Time `json:"at"`
	Domain  string    `json:"domain"`
	Key     string    `json:"key"`
	Cut     bool      `json:"cut"`
	Version string    `json:"version"`
	Op      string    `json:"op,omitempty"`
	XID     string    `json:"xid,omitempty"`
}

type keyTables struct {
	Recent  []keyRow `json:"recent"`
	Overdue []keyRow `json:"overdue"`
}

func newKeyRow(at time.Time, domain, key, version string) keyRow {
	row := keyRow{At: at, Domain: domain, Key: key, Version: version}
	if len(key) > shownKeyBytes {
		row.Key, row.Cut = strings.ToValidUTF8(key[:shownKeyBytes], ""), true
	}
	return row
}

func (s *server) keys(r *http.Request) (keyTables, error) {
	tables := keyTables{Recent: []keyRow{}, Overdue: []keyRow{}}
	recent, err := s.Status.Recent(r.Context(), shownRows)
	if err != nil {
		return tables, err
	}
	for _, entry := range recent {
		row := newKeyRow(entry.At, entry.Domain, entry.Key, entry.Version)
		if row.Op = entry.Op; entry.Replay {
			row.Op += " (replay)"
		}
		tables.Recent = append(tables.Recent, row)
	}
	overdue, err := s.Status.Repairer.Overdue(r.Context(), shownRows)
	for _, held := range overdue {
		row := newKeyRow(held.Deadline, held.Domain, held.Key, versionText(held.Version, ""))
		if held.XID != 0 {
			row.XID = strconv.FormatUint(held.XID, 10)
		}
		tables.Overdue = append(tables.Overdue, row)
	}
	return tables, err
}

// inspectRequest travels in a body, since URLs end up in logs. Key is written as the tables show it.
type inspectRequest struct {
	Domain string `json:"domain"`
	Key    string `json:"key"`
}

// inspect returns pairs of a label and its value.
func (s *server) inspect(r *http.Request) ([][2]string, error) {
	request, err := decode[inspectRequest](r.Body, `{"domain": "room", "key": "7"}`)
	if err != nil {
		return nil, err
	}
	parts, err := keys.Split(request.Key)
	if err != nil {
		return nil, refusal{http.StatusBadRequest, "join the key's parts with a colon, and inside a part write : as %3A and % as %25"}
	}
	found, err := s.Status.Repairer.Inspect(r.Context(), request.Domain, parts...)
	if err != nil {
		return nil, err
	}
	facts := [][2]string{{"Key", found.Domain + ":" + found.Key}}
	add := func(label, value string) { facts = append(facts, [2]string{label, value}) }
	if found.NotCheckable != "" {
		add("Not compared", found.NotCheckable)
	} else {
		add("Relation", string(found.Relation))
	}
	if found.RowExists != nil && *found.RowExists {
		add("Row", "version "+versionText(found.DBVersion, "none"))
	} else if found.RowExists != nil {
		add("Row", "missing")
	}
	if f := found.Fence; f == nil {
		add("Fence", "none")
	} else {
		text := "version " + versionText(f.Version, "none")
		if f.Deleted {
			text += ", deleted"
		}
		add("Fence", text)
		add("Generation", f.Generation)
		if p := f.Pending; p != nil {
			add("Reserved", "version "+versionText(p.Version, "none")+", xid "+strconv.FormatUint(p.XID, 10)+", until "+p.Deadline.Format(time.RFC3339))
		}
	}
	add("Redis key", found.RedisKey)
	return facts, nil
}

func versionText(version *int64, none string) string {
	if version == nil {
		return none
	}
	return strconv.FormatInt(*version, 10)
}
