-- Describes each table named in $1 (schemas, empty for the search path) and $2, or yields NULL for it.
-- It reads only catalogs, so it never waits for a migration's lock.
SELECT (
    SELECT jsonb_build_object(
        'oid', c.oid::int8, 'schema', n.nspname, 'name', c.relname, 'kind', c.relkind,
        'root', CASE WHEN c.relispartition THEN pg_partition_root(c.oid)::text END,
        'inherited', c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid),
        'usable', has_schema_privilege(n.oid, 'USAGE'),
        'policed', row_security_active(c.oid),
        'columns', (
            SELECT jsonb_agg(jsonb_build_object(
                'name', a.attname, 'number', a.attnum, 'type_schema', b.schema, 'type', b.name, 'typmod', b.typmod,
                'not_null', a.attnotnull, 'generated', a.attgenerated,
                'readable', has_column_privilege(c.oid, a.attnum, 'SELECT'),
                'loose', b.name IN ('citext', 'float4', 'float8', 'interval', 'jsonb')
                    OR (b.name IN ('numeric', 'bpchar') AND b.typmod < 0)
                    OR EXISTS (SELECT FROM pg_collation WHERE oid = a.attcollation AND NOT collisdeterministic)
            ) ORDER BY a.attnum)
            FROM pg_attribute a, LATERAL (
                WITH RECURSIVE chain(type, typmod) AS (
                    SELECT a.atttypid, a.atttypmod
                    UNION ALL
                    SELECT t.typbasetype, t.typtypmod FROM chain JOIN pg_type t ON t.oid = chain.type WHERE t.typtype = 'd')
                SELECT tn.nspname AS schema, t.typname AS name, chain.typmod
                FROM chain JOIN pg_type t ON t.oid = chain.type JOIN pg_namespace tn ON tn.oid = t.typnamespace
                WHERE t.typtype <> 'd') b
            WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped),
        'unique', (
            SELECT jsonb_agg(ARRAY(SELECT attname FROM pg_attribute
                                   WHERE attrelid = c.oid AND attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])))
            FROM pg_index i
            WHERE i.indrelid = c.oid AND i.indisunique AND i.indisvalid AND i.indpred IS NULL AND i.indexprs IS NULL),
        'parts', (
            WITH RECURSIVE tree(oid, detaching) AS (
                SELECT c.oid, false
                UNION ALL
                SELECT h.inhrelid, h.inhdetachpending FROM tree JOIN pg_inherits h ON h.inhparent = tree.oid WHERE c.relkind = 'p')
            SELECT jsonb_agg(jsonb_build_object(
                'oid', p.oid::int8, 'schema', pn.nspname, 'name', p.relname, 'kind', p.relkind, 'logged', p.relpersistence = 'p',
                'storage', concat_ws('/', p.oid, p.relfilenode, tree.detaching), 'full', p.relreplident = 'f',
                'identity', (
                    SELECT jsonb_agg(a.attname)
                    FROM pg_index i JOIN pg_attribute a
                      ON a.attrelid = p.oid AND a.attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])
                    WHERE i.indrelid = p.oid AND i.indisvalid AND i.indimmediate
                      AND CASE p.relreplident WHEN 'd' THEN i.indisprimary WHEN 'i' THEN i.indisreplident END)
            ) ORDER BY p.oid <> c.oid, p.oid)
            FROM tree JOIN pg_class p USING (oid) JOIN pg_namespace pn ON pn.oid = p.relnamespace
            WHERE p.oid = c.oid OR p.relkind <> 'p'))
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relname = u.name AND c.relkind IN ('r', 'p', 'v', 'm', 'f')
      -- A role named fencepost has schema fencepost on its search path, where there is an outbox too.
      AND CASE u.schema WHEN '' THEN n.nspname = ANY (current_schemas(false)) AND n.nspname <> 'fencepost'
                        ELSE n.nspname = u.schema END
    ORDER BY array_position(current_schemas(false), n.nspname) LIMIT 1)
FROM unnest($1::text[], $2::text[]) WITH ORDINALITY u(schema, name, n)
ORDER BY u.n
