// Package registry reads what schema fencepost records about a deployment and its domains.
// Clients and repair take their definitions from here, so only the worker needs them in a file.
package registry

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// Format is the newest version of schema fencepost that this release knows.
const Format = 1

var (
	// ErrNotSetUp means that no worker has set this deployment up, or that it was torn down.
	ErrNotSetUp = errors.New("not set up")
	// ErrNewer means that a later release has migrated the schema.
	ErrNewer = errors.New("schema fencepost is newer than this program")
)

// Deployment is one group of workers: a prefix, a slot and their domains.
type Deployment struct {
	Prefix     string
	ID         string
	Slot       string
	Shards     int
	Mode       string
	Lease      time.Duration
	MaxPayload int64
	// Epoch counts unbroken histories, from 1. EpochID tells apart two that a restore numbered alike.
	Epoch   int
	EpochID string
	// Start is where the epoch's WAL begins.
	Start xact.LSN
	// Source identifies what the epoch was started on. It is empty while a new epoch is being made.
	Source string
	// Events is set for the database's oldest deployment, which delivers its events.
	Events  bool
	Domains map[string]*Domain
}

// SchemaVersion returns the schema's version, 0 if there is none, and refuses a newer one.
func SchemaVersion(ctx context.Context, db xact.Querier) (int, error) {
	var exists bool
	var version int
	err := db.QueryRow(ctx, `SELECT to_regclass('fencepost.migrations') IS NOT NULL`).Scan(&exists)
	if err == nil && exists {
		err = db.QueryRow(ctx, `SELECT coalesce(max(version), 0) FROM fencepost.migrations`).Scan(&version)
	}
	if err != nil {
		return 0, fmt.Errorf("read the version of schema fencepost: %w", err)
	}
	if version > Format {
		return version, fmt.Errorf("%w (version %d, known up to %d); upgrade Fencepost", ErrNewer, version, Format)
	}
	return version, nil
}

// Load reads the deployment that uses prefix.
func Load(ctx context.Context, db xact.Querier, prefix string) (*Deployment, error) {
	notSetUp := fmt.Errorf("Redis prefix %q is %w in this database; check the prefix and the database, or run `cdcworker setup`", prefix, ErrNotSetUp) //nolint:staticcheck // Redis is a name
	version, err := SchemaVersion(ctx, db)
	if err != nil {
		return nil, err
	}
	if version == 0 {
		return nil, notSetUp
	}
	d := &Deployment{Prefix: prefix, Domains: map[string]*Domain{}}
	var leaseMillis int64
	var domains []*Domain
	err = db.QueryRow(ctx, `
		SELECT id, slot, shards, mode, lease_ms, max_payload, epoch, epoch_id, start_lsn::text, source,
		       prefix = (SELECT prefix FROM fencepost.deployments ORDER BY created_at, prefix LIMIT 1),
		       (SELECT coalesce(jsonb_agg(d), '[]') FROM fencepost.domains d WHERE d.prefix = p.prefix)
		FROM fencepost.deployments p WHERE prefix = $1`, prefix).
		Scan(&d.ID, &d.Slot, &d.Shards, &d.Mode, &leaseMillis, &d.MaxPayload, &d.Epoch, &d.EpochID, &d.Start, &d.Source, &d.Events, &domains)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, notSetUp
	}
	if err != nil {
		return nil, fmt.Errorf("read fencepost.deployments: %w", err)
	}
	d.Lease = time.Duration(leaseMillis) * time.Millisecond
	for _, domain := range domains {
		domain.Seal()
		d.Domains[domain.Name] = domain
	}
	return d, nil
}

// Layout names the deployment's Redis keys.
func (d *Deployment) Layout() keys.Layout { return keys.NewLayout(d.Prefix, d.Shards) }

// Polls reports whether the deployment runs without logical replication.
func (d *Deployment) Polls() bool { return d.Mode == "poll" }

// Names lists the domains in order.
func (d *Deployment) Names() []string { return slices.Sorted(maps.Keys(d.Domains)) }

// Domain returns the domain called name, or an error that lists those there are.
func (d *Deployment) Domain(name string) (*Domain, error) {
	if domain := d.Domains[name]; domain != nil {
		return domain, nil
	}
	return nil, fmt.Errorf("%w: unknown domain %.80q; the worker's config has [%s]", ErrBadKey, name, strings.Join(d.Names(), ", "))
}
