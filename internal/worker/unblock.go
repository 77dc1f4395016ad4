package worker

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/deployment"
)

// unblock keeps G5 while there may be no leader to follow the catalog, as when Redis is down.
// A leader that polls follows no publication, though one may be left from a time in wal mode.
func (w *Worker) unblock(ctx context.Context) error {
	if role, _ := w.health.read(); role == Standby || (role == Leading && w.Config.Outbox.Mode != config.OutboxPoll) {
		return nil
	}
	tables, err := deployment.Unblock(ctx, w.Pool, w.Config.Postgres.Publication)
	if len(tables) > 0 {
		w.Log.Error("unpublished tables that have no replica identity, so that their updates work again", zap.Strings("tables", tables))
	}
	return err
}

// unblockBeforeExit covers a worker that refuses to start over the very table that it has to let go of.
func (w *Worker) unblockBeforeExit(ctx context.Context, cause error) error {
	if _, refused := errors.AsType[catalog.Findings](cause); !refused {
		return nil
	}
	return within(ctx, checkTimeout, w.unblock)
}
