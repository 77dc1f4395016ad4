-- One row per group of workers. Several may share a database, each with its own domains.
CREATE TABLE fencepost.deployments (
    prefix       text PRIMARY KEY,
    id           text NOT NULL DEFAULT gen_random_uuid()::text,
    slot         text NOT NULL UNIQUE,
    publication  text NOT NULL UNIQUE,
    shards       integer NOT NULL CHECK (shards > 0),
    mode         text NOT NULL CHECK (mode IN ('wal', 'poll')),
    lease_ms     bigint NOT NULL,
    max_payload  bigint NOT NULL,
    -- An epoch is one unbroken history: positions of two epochs cannot be compared.
    epoch        integer NOT NULL DEFAULT 0,
    epoch_id     text NOT NULL DEFAULT '',
    start_lsn    pg_lsn NOT NULL DEFAULT '0/0',
    -- What the epoch was started on. Empty while its successor is being made.
    source       text NOT NULL DEFAULT '',
    -- When polling: the position given to the latest rows, and the one that the next will get.
    poll_from    pg_lsn NOT NULL DEFAULT '0/0',
    poll_to      pg_lsn NOT NULL DEFAULT '0/0',
    created_at   timestamptz NOT NULL DEFAULT clock_timestamp()
);

-- Stretches of WAL whose stream entries and rule deletes could not be delivered.
CREATE TABLE fencepost.gaps (
    prefix   text NOT NULL,
    from_lsn pg_lsn NOT NULL,
    to_lsn   pg_lsn NOT NULL,
    reason   text NOT NULL,
    found_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (prefix, from_lsn, to_lsn)
);

-- What clients need to know of each domain. The leading worker keeps it current.
CREATE TABLE fencepost.domains (
    name           text PRIMARY KEY,
    prefix         text NOT NULL REFERENCES fencepost.deployments ON DELETE CASCADE,
    table_schema   text NOT NULL,
    table_name     text NOT NULL,
    key            jsonb NOT NULL,
    version_column text NOT NULL,
    sparse         boolean NOT NULL,
    -- The table's physical state when the domain was last opened.
    signature      text NOT NULL,
    -- Why the domain is closed. Empty while it is open.
    problem        text NOT NULL
);

-- How the leader last saw each of outbox.tables, and where the WAL was then.
CREATE TABLE fencepost.outbox_tables (
    prefix    text NOT NULL,
    name      text NOT NULL,
    signature text NOT NULL,
    seen_lsn  pg_lsn NOT NULL,
    PRIMARY KEY (prefix, name)
);

-- Unlogged on purpose: a crash, a promotion or a restore empties it, and a clean restart does not.
-- Each of the three can take back commits that readers have already cached.
CREATE UNLOGGED TABLE fencepost.incarnation (
    prefix text PRIMARY KEY,
    token  text NOT NULL DEFAULT gen_random_uuid()::text
);

CREATE TABLE fencepost.outbox (
    seq          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    id           text NOT NULL DEFAULT gen_random_uuid()::text,
    prefix       text NOT NULL,
    kind         text NOT NULL CHECK (kind IN ('event', 'invalidate', 'invalidate_all')),
    -- An event's topic, or an invalidation's domain.
    topic        text NOT NULL,
    key          text NOT NULL DEFAULT '',
    type         text NOT NULL DEFAULT '',
    payload      jsonb,
    created_at   timestamptz NOT NULL DEFAULT now(),
    -- The row's place in the order of delivery, once it has one.
    epoch        integer,
    lsn          pg_lsn,
    ord          bigint,
    delivered_at timestamptz
);
CREATE INDEX outbox_undelivered ON fencepost.outbox (prefix, seq) WHERE delivered_at IS NULL;
CREATE INDEX outbox_delivered ON fencepost.outbox (prefix, delivered_at) WHERE delivered_at IS NOT NULL;
CREATE INDEX outbox_placed ON fencepost.outbox (prefix, epoch, lsn, ord) WHERE lsn IS NOT NULL;

-- What could not be delivered, kept whole until someone retries or drops it.
CREATE TABLE fencepost.parked (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    prefix    text NOT NULL,
    -- Epoch and position, so that parking a change twice keeps one row.
    place     text NOT NULL,
    source    text NOT NULL,
    reason    text NOT NULL,
    event_id  text NOT NULL,
    kind      text NOT NULL,
    topic     text NOT NULL,
    key       text NOT NULL,
    type      text NOT NULL,
    payload   bytea NOT NULL,
    parked_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (prefix, place)
);

-- Work of rules that does not hold up the stream: pattern deletes, second deletes, and messages that follow them.
CREATE TABLE fencepost.rule_tasks (
    id      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    prefix  text NOT NULL,
    rule    text NOT NULL,
    kind    text NOT NULL CHECK (kind IN ('key', 'pattern', 'publish')),
    target  text NOT NULL,
    message text NOT NULL DEFAULT '',
    due_at  timestamptz NOT NULL
);
CREATE INDEX rule_tasks_due ON fencepost.rule_tasks (prefix, due_at, id);

-- One row per pass over one domain. An unfinished row holds the cursor to resume from.
CREATE TABLE fencepost.patrol_runs (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    prefix      text NOT NULL,
    domain      text NOT NULL,
    dry_run     boolean NOT NULL,
    -- The worker and the command each resume only their own passes.
    by_worker   boolean NOT NULL,
    -- The fencing token of the lock under which the row was last saved.
    token       bigint NOT NULL,
    started_at  timestamptz NOT NULL DEFAULT now(),
    saved_at    timestamptz NOT NULL DEFAULT now(),
    finished_at timestamptz,
    cursor      jsonb NOT NULL DEFAULT '{}',
    report      jsonb NOT NULL DEFAULT '{}'
);
CREATE INDEX patrol_runs_latest ON fencepost.patrol_runs (prefix, domain, id);

-- Where the WAL was at past moments: the trailing slot is moved by time.
CREATE TABLE fencepost.replay_marks (
    prefix text NOT NULL,
    at     timestamptz NOT NULL,
    lsn    pg_lsn NOT NULL,
    PRIMARY KEY (prefix, at)
);

-- Marks the calling transaction as a fenced writer, and returns its xid and a fresh snapshot.
-- After Redis loses data, reads wait for exactly the transactions that hold such a mark.
CREATE FUNCTION fencepost.enlist() RETURNS text
LANGUAGE plpgsql VOLATILE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    xid text := pg_current_xact_id()::text;
BEGIN
    PERFORM pg_advisory_xact_lock_shared(1178947139, (xid::numeric % 2147483648)::integer);
    RETURN xid || ' ' || (SELECT pg_current_snapshot()::text);
END $$;

-- Returns the text of a key, as the worker derives it from a row.
CREATE FUNCTION fencepost.key_text(domain text, key text[]) RETURNS text
LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET DateStyle = 'ISO' SET TimeZone = 'UTC' SET IntervalStyle = 'postgres'
SET extra_float_digits = 1 SET bytea_output = 'hex' SET lc_monetary = 'C' AS $$
DECLARE
    columns jsonb := (SELECT d.key FROM fencepost.domains d WHERE d.name = domain);
    parts text[] := '{}';
    col jsonb;
    base regtype;
    part text;
    fits boolean;
BEGIN
    IF columns IS NULL THEN
        RAISE EXCEPTION 'fencepost: unknown domain %', quote_nullable(domain) USING ERRCODE = 'invalid_parameter_value',
            HINT = 'Add it to "domains" in the worker''s config and restart the worker. Known domains: '
                || coalesce((SELECT string_agg(d.name, ', ' ORDER BY d.name) FROM fencepost.domains d), 'none') || '.';
    END IF;
    IF coalesce(cardinality(key), 0) = 0 OR jsonb_array_length(columns) NOT IN (0, cardinality(key)) THEN
        RAISE EXCEPTION 'fencepost: domain % takes %, got % key parts', quote_literal(domain),
            coalesce((SELECT 'the key (' || string_agg(c ->> 'name', ', ') || ')' FROM jsonb_array_elements(columns) c), 'a key'),
            coalesce(cardinality(key), 0) USING ERRCODE = 'invalid_parameter_value',
            HINT = 'Pass one part per key column, in order. fencepost.invalidate_all(domain) covers every key.';
    END IF;
    FOREACH part IN ARRAY key LOOP
        col := columns -> cardinality(parts);
        IF part IS NULL THEN
            RAISE EXCEPTION 'fencepost: key part % of domain % is NULL', cardinality(parts) + 1, quote_literal(domain)
                USING ERRCODE = 'null_value_not_allowed', HINT = 'NULL is never part of a key.';
        END IF;
        IF col ->> 'type' NOT IN ('text', 'varchar') THEN
            base := (SELECT t.oid FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace
                     WHERE n.nspname = col ->> 'type_schema' AND t.typname = col ->> 'type');
            -- format() prints as the WAL does; a cast to text does not for boolean, character and inet.
            IF (col ->> 'typmod')::integer < 0 THEN
                EXECUTE format('SELECT format(''%%s'', $1::%s)', format_type(base, -1)) INTO part USING part;
            ELSE
                EXECUTE format('SELECT format(''%%s'', $1::%1$s), $1::%1$s = $1::%2$s',
                    format_type(base, (col ->> 'typmod')::integer), format_type(base, -1)) INTO part, fits USING part;
                IF NOT fits THEN
                    RAISE EXCEPTION 'fencepost: key part % of domain % does not fit its column of type %', cardinality(parts) + 1,
                        quote_literal(domain), format_type(base, (col ->> 'typmod')::integer)
                        USING ERRCODE = 'invalid_parameter_value', HINT = 'Pass the value as the row stores it.';
                END IF;
            END IF;
        END IF;
        parts := parts || replace(replace(part, '%', '%25'), ':', '%3A');
    END LOOP;
    part := array_to_string(parts, ':');
    IF octet_length(part) > 65536 THEN
        RAISE EXCEPTION 'fencepost: a key of % bytes is above the limit of 65536', octet_length(part)
            USING ERRCODE = 'program_limit_exceeded', HINT = 'Use fencepost.invalidate_all(domain).';
    END IF;
    RETURN part;
END $$;

-- The outbox's one writer, for the functions below and for retries. Callers need no rights on the table.
CREATE FUNCTION fencepost.enqueue(kind text, topic text, key text, type text, payload jsonb, known_id text DEFAULT NULL) RETURNS text
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target fencepost.deployments;
    event_id text := coalesce(known_id, gen_random_uuid()::text);
    size bigint := octet_length(payload::text);
BEGIN
    IF kind = 'event' THEN
        -- Events belong to the database's oldest deployment.
        SELECT * INTO target FROM fencepost.deployments ORDER BY created_at, prefix LIMIT 1;
        IF NOT FOUND THEN
            RAISE EXCEPTION 'fencepost: no worker is set up for this database'
                USING ERRCODE = 'object_not_in_prerequisite_state', HINT = 'Run "cdcworker setup" or "cdcworker run" once.';
        END IF;
    ELSE
        SELECT p.* INTO target FROM fencepost.deployments p JOIN fencepost.domains d USING (prefix) WHERE d.name = topic;
        IF NOT FOUND THEN
            PERFORM fencepost.key_text(topic, NULL); -- raises "unknown domain"
        END IF;
    END IF;
    IF kind = 'event' AND (coalesce(topic, '') = '' OR coalesce(type, '') = '') THEN
        RAISE EXCEPTION 'fencepost: an event needs a topic and a type'
            USING ERRCODE = 'invalid_parameter_value', HINT = 'Call fencepost.emit(topic, key, type, payload).';
    END IF;
    IF greatest(octet_length(event_id), octet_length(topic), octet_length(key), octet_length(type)) > 65536 THEN
        RAISE EXCEPTION 'fencepost: an event''s topic, key and type are limited to 65536 bytes each'
            USING ERRCODE = 'program_limit_exceeded', HINT = 'Put long text in the payload.';
    END IF;
    IF size > target.max_payload THEN
        RAISE EXCEPTION 'fencepost: a payload of % bytes is above the limit of %', size, target.max_payload
            USING ERRCODE = 'program_limit_exceeded', HINT = 'Send a reference in place of the data, or raise outbox.max_payload.';
    END IF;
    INSERT INTO fencepost.outbox (id, prefix, kind, topic, key, type, payload)
    VALUES (event_id, target.prefix, kind, topic, coalesce(key, ''), type, payload);
    -- NOTIFY serializes commits and rules out PREPARE TRANSACTION, so only polling pays for it.
    IF target.mode = 'poll' THEN
        PERFORM pg_notify('fencepost_outbox', '');
    END IF;
    RETURN event_id;
END $$;

CREATE FUNCTION fencepost.invalidate(domain text, VARIADIC key text[] DEFAULT '{}') RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM fencepost.enqueue('invalidate', domain, fencepost.key_text(domain, key), '', NULL);
END $$;

CREATE FUNCTION fencepost.invalidate_all(domain text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM fencepost.enqueue('invalidate_all', domain, '', '', NULL);
END $$;

-- Returns the event's id.
CREATE FUNCTION fencepost.emit(topic text, key text, type text, payload jsonb) RETURNS text
LANGUAGE sql AS $$
    SELECT fencepost.enqueue('event', topic, key, type, coalesce(payload, 'null'))
$$;

GRANT USAGE ON SCHEMA fencepost TO PUBLIC;
GRANT SELECT ON fencepost.migrations, fencepost.deployments, fencepost.domains, fencepost.incarnation TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA fencepost TO PUBLIC;
