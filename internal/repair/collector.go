package repair

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"
)

func patrolDesc(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("fencepost_patrol_"+name, help, []string{"domain"}, nil)
}

var (
	ageDesc      = patrolDesc("age_seconds", "Time since the last complete pass, or since setup if there was none.")
	finishedDesc = patrolDesc("finished_timestamp_seconds", "When the last complete pass ended.")
	// lastPass maps a gauge to the value that it takes from the last complete pass.
	lastPass = map[*prometheus.Desc]func(DomainReport) int64{
		patrolDesc("rows", "Rows that the last complete pass scanned."):                  func(d DomainReport) int64 { return d.Scanned },
		patrolDesc("drift", "Drifted keys that the last complete pass found."):           func(d DomainReport) int64 { return d.Drift },
		patrolDesc("repaired", "Drifted keys that the last complete pass repaired."):     func(d DomainReport) int64 { return d.Repaired },
		patrolDesc("unconfirmed", "Suspects that a lagging worker had not yet reached."): func(d DomainReport) int64 { return d.Unconfirmed },
	}
)

// patrolCollector reads PostgreSQL at each scrape, so that a pass counts whichever process made it.
type patrolCollector struct{ *Repairer }

func (c patrolCollector) Describe(out chan<- *prometheus.Desc) {
	out <- ageDesc
	out <- finishedDesc
	for desc := range lastPass {
		out <- desc
	}
}

func (c patrolCollector) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	rows, _ := c.pool.Query(ctx, `
		SELECT d.name, extract(epoch FROM now() - coalesce(r.finished_at, p.created_at))::float8, r.finished_at, r.report
		FROM fencepost.domains d JOIN fencepost.deployments p USING (prefix) LEFT JOIN LATERAL (
			SELECT finished_at, report FROM fencepost.patrol_runs WHERE prefix = d.prefix AND domain = d.name AND finished_at IS NOT NULL
			ORDER BY finished_at DESC LIMIT 1) r ON true
		WHERE d.prefix = $1 AND d.version_column <> ''`, c.prefix)
	var domain string
	var age float64
	var finished *time.Time
	var report *DomainReport
	_, err := pgx.ForEachRow(rows, []any{&domain, &age, &finished, &report}, func() error {
		out <- prometheus.MustNewConstMetric(ageDesc, prometheus.GaugeValue, age, domain)
		if finished != nil {
			out <- prometheus.MustNewConstMetric(finishedDesc, prometheus.GaugeValue, float64(finished.Unix()), domain)
			for desc, value := range lastPass {
				out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value(*report)), domain)
			}
		}
		return nil
	})
	if err != nil {
		// Failing the scrape would hide the metrics that say PostgreSQL is down.
		c.log.Debug("the patrol's metrics are left out", zap.Error(err))
	}
}
