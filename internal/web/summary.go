package web

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/fencepost-cdc/fencepost/internal/status"
	"github.com/fencepost-cdc/fencepost/internal/worker"
)

const shownPatrols, reportLifetime = 30, time.Second

// summary is everything on the page that holds no key.
type summary struct {
	Now     time.Time   `json:"now"`
	Version string      `json:"version"`
	Role    worker.Role `json:"role"`
	// NeedsToken is whether there is a token, and Refused why this request may not see keys.
	NeedsToken bool          `json:"needs_token"`
	Refused    string        `json:"refused"`
	Report     status.Report `json:"report"`
	Trend      []sample      `json:"trend"`
}

// latestReport lets any number of viewers cost the servers one reading a second.
type latestReport struct {
	mu     sync.Mutex
	report status.Report
	at     time.Time
}

func (l *latestReport) read(ctx context.Context, reader status.Reader) status.Report {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.at) >= reportLifetime {
		// Others share this reading, so its first viewer may not cancel it.
		l.report = reader.Read(context.WithoutCancel(ctx), shownPatrols)
		l.at = time.Now()
	}
	report := l.report
	report.Problems, report.Domains, report.Gaps = slices.Clone(report.Problems), slices.Clone(report.Domains), slices.Clone(report.Gaps)
	return report
}

func (s *server) summary(w http.ResponseWriter, r *http.Request) {
	report := s.latest.read(r.Context(), s.Status)
	role, notReady := s.Health()
	if notReady != nil {
		report.Problems = append(report.Problems, status.Problem{Text: "This worker is not ready.", Detail: notReady.Error()})
		if report.State == status.OK {
			report.State = status.Degraded
		}
	}
	out := summary{Now: time.Now(), Version: s.Version, Role: role, NeedsToken: s.guard.token != "", Trend: s.trend.read()}
	if err := s.guard.admit(r); err != nil {
		if r.Header.Get("Authorization") != "" && out.NeedsToken {
			s.audit("refused to show keys", r)
		}
		out.Refused = err.Error()
		withhold(&report)
	}
	out.Report = report
	reply(w, http.StatusOK, out)
}

// withhold removes the servers' own words, which may quote hosts, roles and rows.
func withhold(report *status.Report) {
	for i := range report.Problems {
		report.Problems[i].Detail = ""
	}
	for i, domain := range report.Domains {
		if domain.Closed != "" {
			report.Domains[i].Closed = "see `cdcworker status`"
		}
	}
	for i := range report.Gaps {
		report.Gaps[i].Reason = ""
	}
}
