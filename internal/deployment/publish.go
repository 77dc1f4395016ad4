package deployment

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

// unpublished is the signature of a table that is missing, or not in its publication.
const unpublished = "unpublished"

// Published is a plan whose publications have been brought in line, as far as they could be.
type Published struct {
	*catalog.Plan
	// at is a position in the WAL from before the catalog was read.
	at           xact.LSN
	publications []decoder.Published
}

// Identity changes if a publication was dropped. PostgreSQL cannot decode WAL from while it was gone.
func (p Published) Identity() (identity string, exists bool) {
	exists = true
	for _, publication := range p.publications {
		identity, exists = fmt.Sprint(identity, " ", publication.OID), exists && publication.OID != 0
	}
	return identity, exists
}

// RuleSignatures gives each table rule, by name, a text that changes when its rows may have changed unseen.
func (p Published) RuleSignatures(cfg *config.Config) map[string]string {
	if len(p.publications) == 0 {
		return nil
	}
	signatures := map[string]string{}
	for _, rule := range cfg.Rules {
		if rule.Table != "" {
			signatures[rule.Name] = unpublished
		}
	}
	for _, b := range p.Bindings {
		if table := b.Table.Quoted(); p.publications[0].Covers(table) {
			for _, i := range b.Rules {
				signatures[cfg.Rules[i].Name] = b.Table.Storage() + " " + p.publications[0].Tables[table]
			}
		}
	}
	return signatures
}

// Publish inspects the catalog and mends the publications. A table that lost its replica identity
// is taken out, since its updates would fail while it is published.
func (k *Keeper) Publish(ctx context.Context) (Published, error) {
	at, err := xact.InsertLSN(ctx, k.Pool)
	if err != nil {
		return Published{}, err
	}
	plan, err := catalog.Inspect(ctx, k.Pool, k.Config, k.Engine)
	if err != nil {
		return Published{}, err
	}
	published := Published{Plan: plan, at: at}
	for _, p := range plan.Publications {
		got, found, err := publish(ctx, k.Pool, p)
		if err != nil {
			return Published{}, err
		}
		published.publications, plan.Findings = append(published.publications, got), append(plan.Findings, found...)
	}
	return published, nil
}

// publish brings a publication in line. What the role may not do is a finding with the SQL for one who may.
func publish(ctx context.Context, pool *pgxpool.Pool, p decoder.Publication) (decoder.Published, catalog.Findings, error) {
	got, err := p.Read(ctx, pool)
	statements := p.Statements(got)
	if err != nil || len(statements) == 0 {
		return got, nil, err
	}
	found := catalog.Intrusion(p, got)
	if len(found) > 0 {
		return got, found, nil
	}
	for _, statement := range statements {
		err := alter(ctx, pool, statement)
		pgErr, refused := errors.AsType[*pgconn.PgError](err)
		if refused && pgErr.Severity == "ERROR" {
			found = append(found, catalog.Finding{
				Subject: "publication " + p.Name, Problem: "it could not be changed: " + pgErr.Message,
				Fix:     "as the owner of the publication and its tables: " + statement + ";",
				Warning: pgErr.Code != "42501" || strings.Contains(statement, " DROP TABLE ONLY "),
			})
		} else if err != nil {
			return got, nil, fmt.Errorf("change publication %s: %w", p.Name, err)
		}
	}
	got, err = p.Read(ctx, pool)
	return got, found, err
}

// alter gives up on a lock soon: queueing behind a migration would stall the caller, and later DDL behind it.
func alter(ctx context.Context, pool *pgxpool.Pool, statement string) error {
	_, err := pool.Exec(ctx, "SELECT set_config('lock_timeout', '2s', true); "+statement)
	return err
}
