package deployment

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/sqlname"
)

// Unblock takes the tables whose updates fail while they are published out of a publication that
// Fencepost made, and returns them. It needs no lead and no Redis: a leader resets whatever left.
func Unblock(ctx context.Context, pool *pgxpool.Pool, publication string) (removed []string, err error) {
	got, err := decoder.Publication{Name: publication}.Read(ctx, pool)
	if err != nil || !got.Managed {
		return nil, err
	}
	var names []sqlname.Table
	for quoted := range got.Tables {
		name, err := sqlname.ParseTable(quoted)
		if err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	tables, err := catalog.ReadTables(ctx, pool, names)
	if err != nil {
		return nil, err
	}
	for _, t := range tables {
		if t == nil || !t.BreaksIfPublished() {
			continue
		}
		failure := alter(ctx, pool, "ALTER PUBLICATION "+pgx.Identifier{publication}.Sanitize()+" DROP TABLE ONLY "+t.Quoted())
		if failure == nil {
			removed = append(removed, t.Quoted())
		} else if pgErr, ok := errors.AsType[*pgconn.PgError](failure); !ok || pgErr.Code != "42704" { // another worker was first
			err = errors.Join(err, fmt.Errorf("updates of %s fail until it leaves publication %s: %w", t.Quoted(), publication, failure))
		}
	}
	return removed, err
}
