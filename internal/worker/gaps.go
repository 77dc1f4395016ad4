package worker

import (
	"context"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

func (s *session) reportGap(ctx context.Context, from, to xact.LSN, reason string) error {
	if err := s.clearRuleKeys(ctx, "gap", everyRule); err != nil {
		return err
	}
	return s.recordGap(ctx, from, to, reason, "this WAL is gone. Caches are reset and Fencepost's outbox is redelivered as far as it is retained; "+
		"its row entries, logical messages and other outboxes are not")
}

func (s *session) reportOutboxGap(ctx context.Context, table string, from xact.LSN) error {
	to, err := xact.InsertLSN(ctx, s.Pool)
	if err != nil {
		return err
	}
	return s.recordGap(ctx, min(from, to), to, "outbox table "+table+" was replaced, renamed or out of the publication",
		"rows inserted into an outbox table may not have been delivered; insert them again")
}

func (s *session) recordGap(ctx context.Context, from, to xact.LSN, reason, consequence string) error {
	s.metrics.gaps.Inc()
	s.Log.Error("gap: "+consequence, zap.Stringer("from_lsn", from), zap.Stringer("to_lsn", to), zap.String("reason", reason))
	return within(ctx, checkTimeout, func(ctx context.Context) error {
		return deployment.RecordGap(ctx, s.Pool, s.deployment.Prefix, from, to, reason)
	})
}
