package deployment

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/decoder"
	"github.com/fencepost-cdc/fencepost/internal/catalog"
)

// publish brings a publication in line. What the role may not do is a finding with the SQL for one who may.
func publish(ctx context.Context, pool *pgxpool.Pool, p decoder.Publication) (decoder.Published, catalog.Findings, error) {
	got, err := p.Read(ctx, pool)
	statements := p.Statements(got)
	if err != nil || len(statements) == 0 {
		return got, nil, err
	}
	var found catalog.Findings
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
