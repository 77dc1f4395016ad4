package repair_test

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/metrics"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/repair"
	"github.com/fencepost-cdc/fencepost/internal/rig"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/store"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const (
	rooms      = `CREATE TABLE rooms (id bigint PRIMARY KEY, name text, version bigint NOT NULL DEFAULT 1);`
	roomDomain = "domains: [{name: room, table: rooms, key: [id], version: version}]\n"
	shortGrace = "patrol: {grace: 200ms}\n"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// site is a running worker with a Repairer beside it.
type site struct {
	*rig.Rig
	*repair.Repairer
	t       *testing.T
	Config  *config.Config
	metrics *prometheus.Registry
	worker  *rig.Worker
}

func newSite(t *testing.T, schema, yaml string) *site {
	return newSiteWith(t, rig.Options{Schema: schema, Config: yaml})
}

func newSiteWith(t *testing.T, options rig.Options) *site {
	s := &site{Rig: rig.New(t, options), t: t, metrics: prometheus.NewRegistry()}
	t.Cleanup(s.Store.Close)
	servers := fmt.Sprintf("postgres: {url: %q, slot: %s}\nredis: {url: %q, mode: %s}\n",
		s.PostgresURL, s.Slot, s.RedisURL, cmp.Or(options.RedisMode, config.RedisStandalone))
	s.Config = must(config.Parse([]byte(servers + options.Config)))
	s.Repairer = repair.New(repair.Deps{
		Config: s.Config, Pool: s.Pool, Store: s.Store, Log: zap.NewNop(), Metrics: must(metrics.NewFence(s.metrics)), Registry: s.metrics,
		Rules: rules.NewRunner(s.Pool, s.Redis, s.Store.Prefix(), zap.NewNop(), nil),
	})
	s.worker = s.Start()
	return s
}

func (s *site) count(sql string, args ...any) int {
	s.t.Helper()
	return testenv.Value[int](s.t, s.Pool, sql, args...)
}

func (s *site) slot(name string) decoder.Slot {
	return must(decoder.ReadSlot(s.t.Context(), s.Pool, name))
}

// plant sets a fence behind the worker's back. With no version it marks it deleted.
func (s *site) plant(domain, key string, version store.Version) {
	s.t.Helper()
	if !must(s.Store.Mend(s.t.Context(), []store.Mending{{Ref: s.Store.Ref(domain, key), Expected: s.Fence(domain, key).Raw, Version: version}}))[0] {
		s.t.Fatalf("the fence of %s %s moved", domain, key)
	}
}

// reserve begins a fenced write of keys at version 1, and leaves its transaction open.
func (s *site) reserve(domain string, lease time.Duration, texts ...string) pgx.Tx {
	ctx := s.t.Context()
	tx := must(s.Pool.Begin(ctx))
	s.t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	writer := store.Writer{Token: "secrettoken", Lease: lease}
	if err := tx.QueryRow(ctx, `SELECT split_part(fencepost.enlist(), ' ', 1)::int8`).Scan(&writer.XID); err != nil {
		s.t.Fatal(err)
	}
	d := must(must(registry.Load(ctx, s.Pool, s.Store.Prefix())).Domain(domain))
	var claims []store.Claim
	for _, key := range texts {
		claims = append(claims, store.Claim{Ref: s.Store.Ref(domain, key), Fingerprint: d.Fingerprint, Versioned: d.Versioned(), Observed: store.V(1)})
	}
	must(s.Store.Reserve(ctx, writer, claims))
	return tx
}

func (s *site) end(end func(context.Context) error) {
	s.t.Helper()
	if err := end(s.t.Context()); err != nil {
		s.t.Fatal(err)
	}
}

// lines keeps the live or the replayed entries, each as its chosen fields.
func lines(entries []rig.Entry, replayed bool, fields ...string) (found []string) {
	for _, entry := range entries {
		if (entry["replay"] == "1") == replayed {
			values := make([]string, len(fields))
			for i, field := range fields {
				values[i] = entry[field]
			}
			found = append(found, strings.Join(values, " "))
		}
	}
	return found
}

func (s *site) gauge(name string) (sum float64) {
	s.t.Helper()
	for _, family := range must(s.metrics.Gather()) {
		if family.GetName() == name {
			for _, metric := range family.GetMetric() {
				sum += metric.GetGauge().GetValue()
			}
			return sum
		}
	}
	s.t.Fatalf("no metric %s", name)
	return 0
}

func (s *site) command(args ...string) *localenv.Process {
	return testenv.Process(s.t, testenv.Binary(s.t, "repair"), append(args, "-c", s.ConfigPath), s.Env...)
}

func (s *site) patrol(options repair.PatrolOptions) repair.DomainReport {
	s.t.Helper()
	options.Wait = time.Minute
	report, err := s.Patrol(s.t.Context(), options)
	if err != nil {
		s.t.Fatal(err)
	}
	return report.Domains[0]
}
