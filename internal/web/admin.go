package web

import (
	"context"
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/repair"
)

// adminTimeout is long because a pattern takes a scan of every key in Redis.
const adminTimeout = 10 * time.Minute

type adminRequest struct {
	Domain   string   `json:"domain"`
	Key      keyParts `json:"key"`
	Matching string   `json:"matching"`
	Reason   string   `json:"reason"`
	DryRun   bool     `json:"dry_run"`
}

// invalidate is the admin route. Each request leaves a line in the log, however it ends.
func (s *server) invalidate(w http.ResponseWriter, r *http.Request) {
	request, err := s.readAdminRequest(w, r)
	var report repair.InvalidateReport
	if err == nil {
		ctx, cancel := context.WithTimeout(r.Context(), adminTimeout)
		defer cancel()
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(adminTimeout + readTimeout))
		report, err = s.Status.Repairer.Invalidate(ctx, repair.InvalidateRequest{
			Domain: request.Domain, Key: request.Key, Matching: request.Matching, Reason: request.Reason, DryRun: request.DryRun,
		})
	}
	if err == nil {
		s.audit("admin request", r, zap.Int("status", http.StatusOK), zap.String("scope", report.Scope), zap.String("domain", report.Domain),
			zap.String("key", report.Key), zap.String("matching", report.Matching), zap.Bool("dry_run", report.DryRun))
		reply(w, http.StatusOK, report)
		return
	}
	outcome := "admin request refused"
	if codeOf(err) >= http.StatusInternalServerError {
		outcome = "admin request failed"
	}
	s.audit(outcome, r, zap.Int("status", codeOf(err)), zap.Error(err))
	fail(w, err)
}

func (s *server) readAdminRequest(w http.ResponseWriter, r *http.Request) (adminRequest, error) {
	if s.guard.token == "" {
		return adminRequest{}, refusal{http.StatusNotFound, "the admin route is off; set http.admin_token to turn it on"}
	}
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		return adminRequest{}, refusal{http.StatusMethodNotAllowed, "use POST"}
	}
	if err := s.guard.admit(r); err != nil {
		return adminRequest{}, err
	}
	// Ignoring ?dry_run=true or ?key=7 would do more than was asked for.
	if r.URL.RawQuery != "" {
		return adminRequest{}, refusal{http.StatusBadRequest, "the route takes no query string; put every field in the JSON body"}
	}
	return decode[adminRequest](http.MaxBytesReader(w, r.Body, maxBody), `{"domain": "room", "key": ["7"]} or {"matching": "org:1:*"}`)
}
