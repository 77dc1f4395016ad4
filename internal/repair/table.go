package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/registry"
)

// queryPatience bounds one short query, which a migration's lock could otherwise hold for hours.
const queryPatience = time.Minute

// table is how a domain's rows are paged through.
type table struct {
	// order lists key columns, by index, as a unique index has them. In any other order each page would sort the table.
	order    []int
	estimate int64
	// first and later are the queries of the first page and of the others, without their LIMIT.
	first, later string
}

func (p *pass) openTable(ctx context.Context) (*table, error) {
	d, t := p.domain, &table{}
	var indexed []string
	err := p.pool.QueryRow(ctx, `
		SELECT greatest(c.reltuples, 0)::int8, (
			SELECT names FROM pg_index i, LATERAL (
				SELECT array_agg(a.attname::text ORDER BY k.n) AS names
				FROM unnest(i.indkey::int2[]) WITH ORDINALITY k(attnum, n)
				JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = k.attnum WHERE k.n <= i.indnkeyatts) x
			WHERE i.indrelid = c.oid AND i.indisunique AND i.indisvalid AND i.indpred IS NULL AND i.indexprs IS NULL
			  AND names <@ $2::text[]
			ORDER BY i.indisprimary DESC, i.indexrelid LIMIT 1)
		FROM pg_class c WHERE c.oid = $1::text::regclass`, d.QuotedTable(), d.KeyNames()).Scan(&t.estimate, &indexed)
	if err != nil {
		return nil, explain(fmt.Errorf("look up %s: %w", d.QuotedTable(), err))
	}
	if indexed == nil {
		indexed = d.KeyNames()
	}
	var texts, present, columns, bounds []string
	for i := range d.Key {
		texts, present = append(texts, asText(d, i)), append(present, d.Column(i)+" IS NOT NULL")
	}
	for n, name := range indexed {
		i := slices.Index(d.KeyNames(), name)
		t.order, columns, bounds = append(t.order, i), append(columns, d.Column(i)), append(bounds, d.Cast(i, fmt.Sprintf("$%d::text", n+1)))
	}
	query := fmt.Sprintf("SELECT %s, %s::text FROM %s t WHERE %s",
		strings.Join(texts, ", "), d.VersionColumn(), d.QuotedTable(), strings.Join(present, " AND "))
	order := strings.Join(columns, ", ")
	t.first = query + " ORDER BY " + order
	t.later = fmt.Sprintf("%s AND (%s) > (%s) ORDER BY %[2]s", query, order, strings.Join(bounds, ", "))
	return t, nil
}

// asText prints a key column as the WAL does. A cast is cheaper than concat, but differs for some types.
func asText(d *registry.Domain, i int) string {
	if c := d.Key[i]; c.TypeSchema == "pg_catalog" && slices.Contains([]string{"int2", "int4", "int8", "text", "varchar", "uuid"}, c.Type) {
		return d.Column(i) + "::text"
	}
	return "concat(" + d.Column(i) + ")"
}

// readRows reads the page after pg.next, in a transaction of its own.
func (p *pass) readRows(ctx context.Context, pg *page, size int) error {
	query, args := p.table.first, []any{}
	if after := pg.next.After; after != nil {
		query = p.table.later
		for _, i := range p.table.order {
			args = append(args, after[i])
		}
	}
	pg.refs, pg.rows = make([]keys.Ref, 0, size), make([]registry.Row, 0, size)
	versions, width := make([]int64, size), len(p.domain.Key)
	var key []byte
	ctx, cancel := context.WithTimeout(ctx, queryPatience)
	defer cancel()
	err := registry.Pinned(ctx, p.pool, func(rows pgx.Rows) (err error) {
		for ; rows.Next(); pg.tally.Scanned++ {
			values := rows.RawValues()
			key = keys.AppendPart(key[:0], values[0])
			for _, part := range values[1:width] {
				key = keys.AppendPart(append(key, ':'), part)
			}
			if len(key) > keys.MaxText {
				pg.tally.Skipped++
				continue
			}
			row := registry.Row{Exists: true}
			if values[width] != nil {
				row.Version = &versions[len(pg.rows)]
				if *row.Version, err = strconv.ParseInt(string(values[width]), 10, 64); err != nil {
					return fmt.Errorf("column %s is no longer an integer: %w", p.domain.Version, err)
				}
			}
			pg.refs, pg.rows = append(pg.refs, p.store.Ref(p.domain.Name, string(key))), append(pg.rows, row)
		}
		return rows.Err()
	}, query+" LIMIT "+strconv.Itoa(size), args...)
	if err != nil {
		return explain(fmt.Errorf("read %s: %w", p.domain.QuotedTable(), err))
	}
	if pg.next.RowsDone = pg.tally.Scanned < int64(size); pg.next.RowsDone {
		pg.next.After = nil
		return nil
	}
	pg.next.After, err = keys.Split(string(key))
	return err
}

// lookUp reads the suspects' rows. A key that its columns cannot hold has none.
func (p *pass) lookUp(ctx context.Context, suspects []suspect) ([]registry.Row, error) {
	if len(suspects) == 0 {
		return nil, nil
	}
	texts := make([]string, len(suspects))
	for i, s := range suspects {
		texts[i] = s.ref.Key
	}
	limited, cancel := context.WithTimeout(ctx, queryPatience)
	defer cancel()
	rows, _, err := p.domain.Rows(limited, p.pool, texts)
	pgErr, fromServer := errors.AsType[*pgconn.PgError](err)
	if badKey := errors.Is(err, registry.ErrBadKey) || (fromServer && strings.HasPrefix(pgErr.Code, "22")); !badKey {
		return rows, explain(err)
	}
	if len(suspects) == 1 {
		return []registry.Row{{}}, nil
	}
	if rows, err = p.lookUp(ctx, suspects[:len(suspects)/2]); err != nil {
		return nil, err
	}
	rest, err := p.lookUp(ctx, suspects[len(suspects)/2:])
	return append(rows, rest...), err
}

// explain adds the remedy to the errors that reading an application's table is prone to.
func explain(err error) error {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == "42501" {
		return fmt.Errorf("%w; the role needs SELECT on the table, and BYPASSRLS if it has row-level security", err)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w; look in pg_locks for a lock on the table", err)
	}
	return err
}
