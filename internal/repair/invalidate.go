package repair

import (
	"cmp"
	"context"
	"errors"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/fencepost-cdc/fencepost/internal/store"
)

// InvalidateRequest names a key, a whole domain if Key is empty, or a pattern of plain Redis keys.
type InvalidateRequest struct {
	Domain   string   `json:"domain"`
	Key      []string `json:"key"`
	Matching string   `json:"matching"`
	// Reason goes into the log.
	Reason string `json:"reason"`
	DryRun bool   `json:"dry_run"`
}

// InvalidateReport says what was invalidated, or would be.
type InvalidateReport struct {
	// Scope is key, domain or pattern.
	Scope    string `json:"scope"`
	Domain   string `json:"domain,omitempty"`
	Key      string `json:"key,omitempty"`
	Matching string `json:"matching,omitempty"`
	// Deleted counts the keys that matched the pattern.
	Deleted int64 `json:"deleted"`
	DryRun  bool  `json:"dry_run"`
}

// Invalidate starts a new generation for a key or a domain, or deletes the plain keys that match a pattern.
func (r *Repairer) Invalidate(ctx context.Context, req InvalidateRequest) (InvalidateReport, error) {
	report, err := r.invalidate(ctx, req)
	if errors.Is(err, ErrRefused) {
		return report, err
	}
	// The record is kept at any log.level, and of a failure too, which may have taken effect in part.
	level := max(zapcore.InfoLevel, min(r.log.Level(), zapcore.ErrorLevel))
	if req.DryRun {
		level = zapcore.DebugLevel
	}
	r.log.Log(level, "manual invalidation", zap.String("scope", report.Scope), zap.String("domain", req.Domain),
		zap.String("key", report.Key), zap.String("matching", req.Matching), zap.Int64("deleted", report.Deleted),
		zap.String("reason", cmp.Or(req.Reason, "none given")), zap.Bool("dry_run", req.DryRun), zap.Error(err))
	return report, err
}

func (r *Repairer) invalidate(ctx context.Context, req InvalidateRequest) (InvalidateReport, error) {
	report := InvalidateReport{Domain: req.Domain, Matching: req.Matching, DryRun: req.DryRun}
	if (req.Domain == "") == (req.Matching == "") || (req.Matching != "" && len(req.Key) > 0) {
		return report, refuse(errors.New("name either a domain, with or without a key, or a pattern"))
	}
	if req.Matching != "" {
		deleted, err := r.rules.DeleteMatching(ctx, req.Matching, req.DryRun)
		report.Scope, report.Deleted = "pattern", deleted
		if errors.Is(err, store.ErrInvalid) && deleted == 0 {
			err = refuse(err)
		}
		return report, err
	}
	d, err := r.domain(ctx, req.Domain)
	if err != nil {
		return report, err
	}
	change := store.Change{Op: store.Reset, Domain: d.Name, Sparse: d.Sparse}
	report.Scope = "domain"
	if len(req.Key) > 0 {
		if change.Key, err = r.keyText(ctx, d, req.Key); err != nil {
			return report, err
		}
		change.Op, report.Scope, report.Key = store.Invalidate, "key", change.Key
	}
	if req.DryRun {
		return report, nil
	}
	return report, r.store.Announce(ctx, change)
}
