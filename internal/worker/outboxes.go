package worker

import (
	"context"
	"strings"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// outboxField begins the fields of shard 0's state that hold where in the WAL, and how, each of outbox.tables was last seen.
const outboxField = "outbox:"

// followOutboxTables reports a gap for each of the application's outboxes that was out of the publication.
// What was inserted meanwhile is not in the stream, and only its owner knows which rows those are.
func (s *session) followOutboxTables(ctx context.Context, published deployment.Published) error {
	signatures := published.OutboxSignatures(s.Config)
	if len(signatures) == 0 {
		return nil
	}
	held, err := s.notes(ctx)
	if err != nil {
		return err
	}
	updates := map[string]string{}
	for table, signature := range signatures {
		field := outboxField + table
		text, was, known := strings.Cut(held[field], " ")
		if known && was != signature {
			from, _ := xact.ParseLSN(text) // a damaged note makes the gap start at zero
			if err := s.reportOutboxGap(ctx, table, from); err != nil {
				return err
			}
		}
		// While the table is away the note stays, so that the last gap covers all of that time.
		if !known || was != signature || signature != deployment.Unpublished {
			updates[field] = published.At.String() + " " + signature
		}
	}
	return s.note(ctx, updates)
}

func (s *session) reportOutboxGap(ctx context.Context, table string, from xact.LSN) error {
	to, err := xact.InsertLSN(ctx, s.Pool)
	if err != nil {
		return err
	}
	reason := "outbox table " + table + " was replaced, renamed or out of the publication"
	s.metrics.gaps.Inc()
	s.Log.Error("gap: rows inserted into an outbox table may not have been delivered; insert them again",
		zap.Stringer("from_lsn", from), zap.Stringer("to_lsn", to), zap.String("reason", reason))
	return deployment.RecordGap(ctx, s.Pool, s.deployment.Prefix, min(from, to), to, reason)
}
