package repair

import (
	"context"
	"fmt"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// ReplayRange is the commits that a replay can reach.
type ReplayRange struct {
	// Unavailable says why there are none. The other fields are then zero.
	Unavailable string   `json:"unavailable,omitempty"`
	From        xact.LSN `json:"from_lsn"`
	To          xact.LSN `json:"to_lsn"`
	// Since is the earliest time from which every commit is known to be in the range.
	Since time.Time `json:"since,omitzero"`
	// Retained is the bytes of WAL that the trailing slot keeps.
	Retained int64 `json:"retained_bytes"`
	// now is by PostgreSQL's clock.
	now time.Time
}

// ReplayRange reads what the trailing slot keeps. It needs only PostgreSQL.
func (r *Repairer) ReplayRange(ctx context.Context) (ReplayRange, error) {
	name := r.cfg.Postgres.ReplaySlot()
	slot, err := decoder.ReadSlot(ctx, r.pool, name)
	switch {
	case err != nil:
		return ReplayRange{}, err
	case r.cfg.Outbox.Mode == config.OutboxPoll:
		return ReplayRange{Unavailable: "outbox.mode is poll, which reads no WAL"}, nil
	case r.cfg.Replay.Window == 0:
		return ReplayRange{Unavailable: "replay.window is 0"}, nil
	case !slot.Usable():
		return ReplayRange{Unavailable: fmt.Sprintf("slot %s is missing or lost; a running worker starts it anew", name)}, nil
	}
	kept := ReplayRange{From: slot.Confirmed, Retained: slot.Retained}
	err = r.pool.QueryRow(ctx, `
		SELECT pg_current_wal_insert_lsn()::text, now(), coalesce(min(at), now())
		FROM fencepost.replay_marks WHERE prefix = $1 AND lsn >= $2::text::pg_lsn`,
		r.prefix, slot.Confirmed.String()).Scan(&kept.To, &kept.now, &kept.Since)
	if err != nil {
		return ReplayRange{}, fmt.Errorf("read fencepost.replay_marks: %w", err)
	}
	return kept, nil
}

// refuse names the usable range, and what to do without a replay.
func (k ReplayRange) refuse(why string) error {
	const instead = "use `repair invalidate DOMAIN` to drop what a domain has cached, or `repair patrol` to find and repair drift"
	if k.Unavailable != "" {
		return refuse(fmt.Errorf("%s; no history is kept, since %s; %s", why, k.Unavailable, instead))
	}
	return refuse(fmt.Errorf("%s; the usable range is %s to %s (the last %s), and --from-lsn %s replays it all; outside it, %s",
		why, k.From, k.To, k.now.Sub(k.Since).Truncate(time.Second), k.From, instead))
}

// span is the commits to replay, both ends included.
type span struct {
	from, to xact.LSN
	// notBefore is zero unless the start was given as a time.
	notBefore time.Time
}

// choose turns a request into a span. PostgreSQL itself would move a start that is too early without a word.
func (k ReplayRange) choose(req ReplayRequest) (s span, err error) {
	s = span{from: k.From, to: k.To}
	if req.From != "" {
		if s.from, err = xact.ParseLSN(req.From); err != nil {
			return s, k.refuse("--from-lsn: " + err.Error())
		}
	}
	if req.To != "" {
		if s.to, err = xact.ParseLSN(req.To); err != nil {
			return s, k.refuse("--to-lsn: " + err.Error())
		}
	}
	if req.Since > 0 {
		s.notBefore = k.now.Add(-req.Since)
	}
	switch {
	case req.Since < 0 || (req.From == "") == (req.Since == 0):
		return s, k.refuse("give either --from-lsn, or --since with a duration above zero")
	case k.Unavailable != "":
		return s, k.refuse("nothing can be replayed")
	case req.Since > 0 && s.notBefore.Before(k.Since):
		return s, k.refuse(fmt.Sprintf("%s ago is older than what is kept", req.Since))
	case min(s.from, s.to) < k.From:
		return s, k.refuse(fmt.Sprintf("%s is older than what is kept", min(s.from, s.to)))
	case max(s.from, s.to) > k.To:
		return s, k.refuse(fmt.Sprintf("%s is in the future", max(s.from, s.to)))
	case s.to < s.from:
		return s, k.refuse(fmt.Sprintf("the end %s is before the start %s", s.to, s.from))
	}
	return s, nil
}
