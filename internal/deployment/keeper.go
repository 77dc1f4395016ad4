package deployment

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// Keeper keeps publications and domains true to the config and the catalog while tables change under them.
type Keeper struct {
	Config *config.Config
	Pool   *pgxpool.Pool
	Store  *store.Store
	Engine *rules.Engine
	// waiting holds, by domain and signature, the transactions that it cannot open before.
	waiting map[string][]string
}

// NoteBroken records the problems of p's domains. It comes before a running mapper follows p and
// skips their changes: if Define fails after that, they are still reset before they count as open.
func (k *Keeper) NoteBroken(ctx context.Context, p Published) error {
	notes := &pgx.Batch{}
	for name, d := range p.Domains {
		if d.Problem != "" {
			notes.Queue(`UPDATE fencepost.domains SET problem = $3 WHERE name = $1 AND prefix = $2 AND problem = ''`, name, k.Config.Redis.Prefix, d.Problem)
		}
	}
	if notes.Len() == 0 {
		return nil
	}
	if err := k.Pool.SendBatch(ctx, notes).Close(); err != nil {
		return fmt.Errorf("record the broken domains: %w", err)
	}
	return nil
}

// Define opens, closes and resets domains to match p, and returns them with the names of those that it reset.
// The mapper must already follow p: an open domain promises that its changes are applied.
func (k *Keeper) Define(ctx context.Context, p Published) (map[string]*registry.Domain, []string, error) {
	known, err := registry.Load(ctx, k.Pool, k.Config.Redis.Prefix)
	if err != nil {
		return nil, nil, err
	}
	waited := k.waiting
	k.waiting = map[string][]string{}
	domains, writes := map[string]*registry.Domain{}, &pgx.Batch{}
	var defs []store.Definition
	for name, planned := range p.Domains {
		d, was := *planned, known.Domains[name]
		if err := k.resolve(ctx, p, &d, was, known.Epoch > 0, waited); err != nil {
			return nil, nil, err
		}
		changed := was == nil || was.Problem != "" || was.Signature != d.Signature
		if changed && d.Problem == "" && d.HasTable() && known.Epoch > 0 && len(p.publications) > 0 {
			if err := k.refreshFor(ctx, p.Plan, &d); err != nil {
				return nil, nil, err
			}
		}
		domains[name] = &d
		defs = append(defs, store.Definition{
			Name: name, Fingerprint: d.Fingerprint, Open: d.Problem == "",
			Reset: was != nil && d.Problem == "" && changed,
		})
		if was == nil || was.Fingerprint != d.Fingerprint || was.Signature != d.Signature || was.Problem != d.Problem ||
			was.Sparse != d.Sparse || !slices.Equal(was.Key, d.Key) {
			key, _ := json.Marshal(d.Key) // plain structs cannot fail
			writes.Queue(`
				INSERT INTO fencepost.domains VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)
				ON CONFLICT (name) DO UPDATE SET (table_schema, table_name, key, version_column, sparse, signature, problem) = ($3, $4, $5, $6, $7, $8, $9)
				WHERE domains.prefix = $2`, name, known.Prefix, d.Schema, d.Table, string(key), d.Version, d.Sparse, d.Signature, d.Problem)
		}
	}
	for name, was := range known.Domains {
		if domains[name] == nil {
			defs = append(defs, store.Definition{Name: name, Fingerprint: was.Fingerprint})
			writes.Queue(`DELETE FROM fencepost.domains WHERE name = $1`, name)
		}
	}

	// Redis first, so that a crash cannot lose a reset. Then again, in case a client recovering
	// a shard has meanwhile restored the older records from PostgreSQL.
	reset, err := k.Store.Define(ctx, defs)
	if err != nil || writes.Len() == 0 {
		return domains, reset, err
	}
	if err := k.Pool.SendBatch(ctx, writes).Close(); err != nil {
		return nil, nil, fmt.Errorf("record the domains: %w", err)
	}
	for i := range defs {
		defs[i].Reset = false
	}
	_, err = k.Store.Define(ctx, defs)
	return domains, slices.DeleteFunc(reset, func(name string) bool { return known.Domains[name] == nil }), err
}

// resolve settles whether d is open, and under which signature.
func (k *Keeper) resolve(ctx context.Context, p Published, d, was *registry.Domain, running bool, waited map[string][]string) error {
	if d.Problem != "" && was != nil && was.SameConfig(d) {
		// Keep what was known of a table that has broken, so that its keys are still encoded alike.
		d.Schema, d.Key = was.Schema, was.Key
		d.Seal()
	}
	if d.Problem != "" || !d.HasTable() || len(p.publications) == 0 {
		return nil
	}
	if !p.publications[0].Covers(d.QuotedTable()) {
		d.Problem = d.QuotedTable() + " is not in publication " + k.Config.Postgres.Publication + "; `cdcworker check` prints the SQL that adds it"
		return nil
	}
	membership := " " + p.publications[0].Tables[d.QuotedTable()]
	d.Signature += membership
	// Making the first slot waits for every open writer anyway.
	if !running || (was != nil && was.Problem == "" && was.Fingerprint == d.Fingerprint && strings.HasSuffix(was.Signature, membership)) {
		return nil
	}
	id := d.Name + d.Fingerprint + d.Signature
	open, err := k.awaitWriters(ctx, p.Plan, d, waited[id])
	if len(open) > 0 {
		k.waiting[id] = open
		d.Problem = "waiting for transactions that wrote to " + d.QuotedTable() + " before it was published or redefined; end them"
	}
	return err
}

// awaitWriters waits briefly for the transactions that hold a write lock on d's table, or for those of
// them in earlier, and returns the rest. What they wrote before the table was published is not in the stream.
func (k *Keeper) awaitWriters(ctx context.Context, plan *catalog.Plan, d *registry.Domain, earlier []string) ([]string, error) {
	var oids []uint32
	for _, b := range plan.Bindings {
		if b.Table.Quoted() == d.QuotedTable() {
			for _, part := range b.Table.Parts {
				oids = append(oids, part.OID)
			}
		}
	}
	open := earlier
	for attempt := range 5 {
		time.Sleep(time.Duration(attempt) * 10 * time.Millisecond)
		rows, _ := k.Pool.Query(ctx, `
			SELECT DISTINCT virtualtransaction FROM pg_locks
			WHERE relation = ANY ($1) AND granted AND mode NOT IN ('AccessShareLock', 'ShareUpdateExclusiveLock')
			  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
			  AND ($2::text[] IS NULL OR virtualtransaction = ANY ($2) OR pid IS NULL)`, oids, open)
		var err error
		if open, err = pgx.CollectRows(rows, pgx.RowTo[string]); err != nil {
			return nil, fmt.Errorf("list the writers of %s: %w", d.QuotedTable(), err)
		}
		if len(open) == 0 {
			break
		}
	}
	return open, nil
}
