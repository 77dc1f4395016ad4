package teardown

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/registry"
)

// record is a row of fencepost.deployments.
type record struct {
	Prefix, ID, Slot, Publication, Mode string
	Shards                              int
}

func (p *Plan) surveyPostgres(ctx context.Context) error {
	others, err := p.readRecords(ctx)
	if err != nil {
		return err
	}
	names := config.Postgres{Slot: p.own.Slot, Publication: p.own.Publication}
	slots, publications := []string{names.Slot, names.ReplaySlot()}, []string{names.Publication, names.OutboxPublication()}
	for _, other := range others {
		theirs := config.Postgres{Slot: other.Slot, Publication: other.Publication}
		if !p.Recorded && !p.target.Force && theirs.Overlaps(names) {
			return fmt.Errorf("no deployment has Redis prefix %q, and slot %s and publication %s belong to the one with %q; set redis.prefix to the one you mean",
				p.own.Prefix, other.Slot, other.Publication, other.Prefix)
		}
		slots = slices.DeleteFunc(slots, func(name string) bool { return name == theirs.Slot || name == theirs.ReplaySlot() })
		publications = slices.DeleteFunc(publications, func(name string) bool { return name == theirs.Publication || name == theirs.OutboxPublication() })
	}
	if slices.Contains(slots, names.Slot) {
		if err := p.takeLead(ctx); err != nil {
			return err
		}
	}
	for _, name := range publications {
		got, err := decoder.Publication{Name: name}.Read(ctx, p.target.Pool)
		switch {
		case err != nil:
			return err
		case got.Managed:
			p.Publications = append(p.Publications, name)
		case got.OID != 0:
			p.Kept = append(p.Kept, "publication "+name+", which Fencepost did not create")
		}
	}
	if err := p.surveySlots(ctx, slots); err != nil {
		return err
	}
	if p.Schema && !p.target.Force {
		if err := p.refuseCallers(ctx); err != nil {
			return err
		}
	}
	if !p.Recorded {
		return nil
	}
	return p.target.Pool.QueryRow(ctx, `
		SELECT (SELECT count(*) FROM fencepost.outbox WHERE prefix = $1 AND delivered_at IS NULL),
		       (SELECT count(*) FROM fencepost.parked WHERE prefix = $1),
		       (SELECT count(*) FROM fencepost.rule_tasks WHERE prefix = $1)`, p.own.Prefix).Scan(&p.Undelivered, &p.Parked, &p.Tasks)
}

// readRecords returns the other deployments. The recorded names win over the config's, which may have been edited since.
func (p *Plan) readRecords(ctx context.Context) ([]record, error) {
	cfg := p.target.Config
	p.own = record{Prefix: cfg.Redis.Prefix, Slot: cfg.Postgres.Slot, Publication: cfg.Postgres.Publication, Shards: cfg.Redis.Shards}
	if version, err := registry.SchemaVersion(ctx, p.target.Pool); err != nil || version == 0 {
		return nil, err
	}
	rows, _ := p.target.Pool.Query(ctx, `SELECT prefix, id, slot, publication, mode, shards FROM fencepost.deployments`)
	records, err := pgx.CollectRows(rows, pgx.RowToStructByPos[record])
	if err != nil {
		return nil, fmt.Errorf("read fencepost.deployments: %w", err)
	}
	if i := slices.IndexFunc(records, func(r record) bool { return r.Prefix == cfg.Redis.Prefix }); i >= 0 {
		p.own, p.Recorded = records[i], true
		records = slices.Delete(records, i, i+1)
	}
	p.Schema = len(records) == 0
	return records, nil
}

// takeLead takes the lock of decoder.Conn.TryLead. Held by a transaction, it needs no free WAL
// sender and works through a pooler.
func (p *Plan) takeLead(ctx context.Context) (err error) {
	if p.lead, err = pgx.ConnectConfig(ctx, p.target.Pool.Config().ConnConfig); err != nil {
		return err
	}
	if _, err := p.lead.Exec(ctx, `BEGIN; SET LOCAL idle_in_transaction_session_timeout = 0`); err != nil {
		return err
	}
	var led bool
	if err := p.lead.QueryRow(ctx, "SELECT pg_try_advisory_xact_lock("+decoder.LeadLock+", hashtext($1))", p.own.Slot).Scan(&led); err != nil || led {
		return err
	}
	return ErrLeaderRuns
}

func (p *Plan) surveySlots(ctx context.Context, names []string) error {
	for _, name := range names {
		slot, err := decoder.ReadSlot(ctx, p.target.Pool, name)
		switch {
		case err != nil:
			return err
		case slot.Foreign:
			p.Kept = append(p.Kept, "slot "+name+", which belongs to another database or plugin")
		case slot.Exists && !p.Recorded && len(p.Publications) == 0 && !p.target.Force:
			// Publications go last, so they would show a teardown that was cut short.
			p.Kept = append(p.Kept, "slot "+name+", which nothing shows to be Fencepost's; it retains WAL, and --force drops it")
		case slot.ActivePID != 0:
			return fmt.Errorf("backend %d is using slot %s; stop its client, or run: SELECT pg_terminate_backend(%[1]d)", slot.ActivePID, name)
		case slot.Exists:
			p.Slots = append(p.Slots, name)
		}
	}
	return nil
}
