"""The routines behind the PostgreSQL triggers. ``docs/architecture.md`` walks through a commit.

``{definer}`` makes a routine run as its owner, on a fixed search path, so that any role that may
write a synced table is tracked without rights on ours.
"""

#: Notified, with no payload, by each commit that moves a clock.
CHANNEL = "fieldspace"

NOW = "floor(extract(epoch FROM clock_timestamp()) * 1000)::bigint"

# A pending row's position is minus the microsecond of its write. That keeps the order of writes,
# and confines the search for pending rows to the index entries made since the transaction began.
MARKER = "-(date_part('epoch', greatest(clock_timestamp(), now())) * 1000000)::bigint"
FIRST_MARKER = "-(date_part('epoch', now()) * 1000000)::bigint"

# Statistics never see pending rows, and one cached plan serves commits of one row and of a million.
# Index lookups in a nested loop are the plan that is linear in the pending rows for both.
FIXED_PLANS = """
    SET enable_seqscan = off SET enable_bitmapscan = off SET enable_hashjoin = off
    SET enable_mergejoin = off SET jit = off SET plan_cache_mode = force_generic_plan"""

# What an open transaction has yet to stamp. It holds no committed row. The deferred trigger is on
# this table because one on the user's would bar ALTER TABLE and TRUNCATE there after any write.
PENDING_TABLE = """
CREATE UNLOGGED TABLE fieldspace_pending (
    txid bigint NOT NULL DEFAULT txid_current(),
    prefix text COLLATE "C" NOT NULL,
    kind text COLLATE "C" NOT NULL,  -- 'note', 'departure', or the name of a link
    record_id text,
    audience text
)"""

PENDING_INDEX = "CREATE INDEX fieldspace_pending_owner ON fieldspace_pending (txid, kind, prefix)"

PENDING_TRIGGER = """
CREATE CONSTRAINT TRIGGER fieldspace__commit AFTER INSERT ON fieldspace_pending
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.kind = 'note')
EXECUTE FUNCTION fieldspace__commit()"""

NOTE = """
CREATE OR REPLACE FUNCTION fieldspace__note() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN
    INSERT INTO fieldspace_pending (prefix, kind) SELECT TG_ARGV[1], 'note'
    WHERE NOT EXISTS (
        SELECT FROM fieldspace_pending WHERE txid = txid_current() AND kind = 'note' AND prefix = TG_ARGV[1]
    );
    RETURN NULL;
END $$"""

# A model's note queues one more with no prefix, which fires after every deferred check queued so far.
# Those checks can wait for other transactions, and must not do so while a clock is held.
COMMIT = """
CREATE OR REPLACE FUNCTION fieldspace__commit() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN
    IF current_setting('fieldspace.checking_keys', true) = 'on' THEN
        RETURN NULL;
    ELSIF NEW.prefix = '' THEN
        PERFORM fieldspace__stamp(false);
    ELSIF EXISTS (SELECT FROM fieldspace_pending WHERE txid = txid_current() AND kind = 'note') THEN
        INSERT INTO fieldspace_pending (prefix, kind) VALUES ('', 'note');
    END IF;
    RETURN NULL;
END $$"""

# Runs the deferred checks without stamping. That uses up the notes' events: stamp, or add a note, afterwards.
CHECK_KEYS = """
CREATE OR REPLACE FUNCTION fieldspace__check_keys() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('fieldspace.checking_keys', 'on', true);
    SET CONSTRAINTS ALL IMMEDIATE;
    SET CONSTRAINTS ALL DEFERRED;
    PERFORM set_config('fieldspace.checking_keys', '', true);
END $$"""

ADD_NOTE = "INSERT INTO fieldspace_pending (prefix, kind) VALUES (%s, 'note')"

# Every row lock comes before the first clock, and clocks are taken in name order: no cycle can form.
# A model's lock and stamp routines are called from here alone, and inherit these rights and settings.
STAMP_ALL = """
CREATE OR REPLACE FUNCTION fieldspace__stamp(check_keys boolean) RETURNS void
LANGUAGE plpgsql {definer} {plans} AS $$
DECLARE
    prefixes text[];
    one text;
BEGIN
    IF txid_current_if_assigned() IS NULL THEN
        RETURN;
    END IF;
    IF check_keys THEN
        PERFORM fieldspace__check_keys();
    END IF;
    SELECT array_agg(DISTINCT prefix ORDER BY prefix) INTO prefixes FROM fieldspace_pending
    WHERE txid = txid_current() AND kind = 'note' AND prefix <> ''
        AND to_regproc(quote_ident(prefix || 'stamp')) IS NOT NULL;
    IF prefixes IS NOT NULL THEN
        FOREACH one IN ARRAY prefixes LOOP
            EXECUTE format('SELECT %I()', one || 'lock');
        END LOOP;
    END IF;
    DELETE FROM fieldspace_pending WHERE txid = txid_current() AND kind = 'note';
    IF prefixes IS NOT NULL THEN
        FOREACH one IN ARRAY prefixes LOOP
            EXECUTE format('SELECT %I()', one || 'stamp');
        END LOOP;
    END IF;
END $$"""

TRUNCATED = """
CREATE OR REPLACE FUNCTION fieldspace__truncated() RETURNS trigger LANGUAGE plpgsql {definer} AS $$
DECLARE
    moment bigint := {now};
BEGIN
    INSERT INTO fieldspace_clock AS clock (model, head, origin, floor)
    VALUES (TG_ARGV[1], moment, moment, moment)
    ON CONFLICT (model) DO UPDATE
    SET head = greatest(clock.head + 1, moment), floor = greatest(clock.head + 1, moment);
    IF TG_ARGV[2] = 'shared' THEN
        DELETE FROM fieldspace_grant WHERE model = TG_ARGV[1];
    END IF;
    PERFORM pg_notify('{channel}', '');
    RETURN NULL;
END $$"""

# Makes a record's grants those of its permissions, and leaves a tombstone for each that ends.
SHARE = """
CREATE OR REPLACE FUNCTION fieldspace__share(_model text, _record text, _permissions jsonb, _stamp bigint)
RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    WITH wanted AS (
        SELECT '{principal}' || (entry #>> ARRAY[]::text[]) AS audience, bool_or(name = 'write') AS can_write
        FROM unnest(ARRAY['read', 'write']) AS name, jsonb_array_elements(
            CASE jsonb_typeof(_permissions -> name) WHEN 'array' THEN _permissions -> name END
        ) AS entry
        WHERE jsonb_typeof(entry) = 'string' GROUP BY 1
    ), revoked AS (
        DELETE FROM fieldspace_grant
        WHERE record_id = _record AND model = _model AND audience NOT IN (SELECT audience FROM wanted)
        RETURNING audience
    ), granted AS (
        INSERT INTO fieldspace_grant (model, record_id, audience, can_write, position)
        SELECT _model, _record, audience, can_write, _stamp FROM wanted
        ON CONFLICT (record_id, model, audience)
        DO UPDATE SET can_write = excluded.can_write, position = excluded.position
    )
    INSERT INTO fieldspace_tombstone (model, record_id, audience, position, last_modified)
    SELECT _model, _record, audience, _stamp, _stamp FROM revoked
    ON CONFLICT (model, record_id, audience)
    DO UPDATE SET position = excluded.position, last_modified = excluded.last_modified;
    RETURN true;
END $$"""

# The first test saves the call for the usual row, which is not shared and was not.
SHARE_ROWS = """
    {verb} fieldspace__share(
        {label}, CAST(held.{key} AS text), CASE WHEN {live} THEN held.{permissions} END, held.{position}
    )
    FROM {table} AS held WHERE held.{position} > {after} AND (
        held.{permissions} <> jsonb_build_object()
        OR EXISTS (SELECT FROM fieldspace_grant WHERE record_id = CAST(held.{key} AS text) AND model = {label} OFFSET 0)
    );"""

UNSHARE_REMOVED = "count(fieldspace__share({label}, record_id, NULL, stamp)) FILTER (WHERE removed)"

# Until the commit, the stamp column holds an estimate and never the marker.
MARK = """
CREATE FUNCTION {prefix}mark() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.{position} := {marker};
    NEW.{stamp} := greatest(OLD.{stamp} + 1, NEW.{position} / -1000);
    RETURN NEW;
END $$"""

DEPART = """
CREATE FUNCTION {prefix}depart() RETURNS trigger LANGUAGE plpgsql {definer} AS $$
BEGIN
    IF TG_LEVEL = 'ROW' THEN
        INSERT INTO fieldspace_pending (prefix, kind, record_id, audience)
        VALUES ('{prefix}', 'departure', CAST(OLD.{key} AS text), {old_audience});
    ELSE
        INSERT INTO fieldspace_pending (prefix, kind, record_id, audience)
        SELECT '{prefix}', 'departure', CAST(gone.{key} AS text), {gone_audience} FROM gone WHERE {gone_live};
    END IF;
    RETURN NULL;
END $$"""

LINK_EDITED = """
CREATE FUNCTION {prefix}{link}_edited() RETURNS trigger LANGUAGE plpgsql {definer} AS $$
BEGIN
    INSERT INTO fieldspace_pending (prefix, kind, record_id)
    SELECT '{prefix}', '{link}', CAST(owner AS text)
    FROM unnest(ARRAY[OLD.{column}, NEW.{column}]) AS owner WHERE owner IS NOT NULL;
    RETURN NULL;
END $$"""

# The lock is the one a hard delete takes. A link that is being added to this row either commits first,
# and is found here, or commits afterwards, and then restamps its owner itself.
LINK_TARGET = """
CREATE FUNCTION {prefix}{link}_target() RETURNS trigger LANGUAGE plpgsql {definer} AS $$
BEGIN
    PERFORM FROM {target_table} AS target WHERE target.{target_key} = NEW.{target_key} FOR UPDATE;
    INSERT INTO fieldspace_pending (prefix, kind, record_id)
    SELECT '{prefix}', '{link}', CAST(link.{column} AS text)
    FROM {link_table} AS link WHERE link.{link_column} = NEW.{target_key};
    RETURN NULL;
END $$"""

TOUCH_LINKED = """
    WITH edited AS (
        DELETE FROM fieldspace_pending WHERE txid = txid_current() AND kind = '{link}' AND prefix = '{prefix}'
        RETURNING CAST(record_id AS {owner_type}) AS owner
    )
    SELECT array_agg(held.{key}) || _owners INTO _owners
    FROM (SELECT DISTINCT owner FROM edited) AS edited JOIN {table} AS held ON held.{owner_key} = edited.owner
    WHERE held.{position} >= 0;"""

# PostgreSQL checks every foreign key of a row again when one transaction updates it twice, as stamping
# does. The locks those checks need are taken here, before any clock. They are found in the catalogue,
# so that they stay right whatever happens to the tables that the keys point to.
LOCK = """
CREATE FUNCTION {prefix}lock() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _owners {key_type}[];
    _lock text;
BEGIN{touch_linked}
    IF _owners IS NOT NULL THEN
        PERFORM FROM {table} AS held WHERE held.{key} = ANY (_owners) ORDER BY held.{key} FOR NO KEY UPDATE;
        UPDATE {table} AS held SET {position} = 0 WHERE held.{key} = ANY (_owners);
    END IF;
    FOR _lock IN
        SELECT format(
            'SELECT FROM %s WHERE %I = ANY (ARRAY(SELECT DISTINCT %I FROM %s WHERE %s <= $1)) FOR KEY SHARE',
            fk.confrelid::regclass, parent.attname, child.attname, fk.conrelid::regclass, {position_literal}
        )
        FROM pg_constraint AS fk
        JOIN pg_attribute AS child ON child.attrelid = fk.conrelid AND child.attnum = fk.conkey[1]
        JOIN pg_attribute AS parent ON parent.attrelid = fk.confrelid AND parent.attnum = fk.confkey[1]
        WHERE fk.conrelid = {table_literal}::regclass AND fk.contype = 'f'
    LOOP
        EXECUTE _lock USING {first_marker};
    END LOOP;
END $$"""

# A row that is still in the table shares its stamp with the tombstones it leaves.
STAMP = """
CREATE FUNCTION {prefix}stamp() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _first bigint := {first_marker};
    _departed boolean;
    _head bigint;
    _count bigint;
BEGIN
    _departed := EXISTS (
        SELECT FROM fieldspace_pending WHERE txid = txid_current() AND kind = 'departure' AND prefix = '{prefix}'
    );
    IF NOT _departed AND NOT EXISTS (SELECT FROM {table} AS held WHERE held.{position} <= _first) THEN
        RETURN;
    END IF;
    LOOP
        SELECT head INTO _head FROM fieldspace_clock WHERE model = {label} FOR NO KEY UPDATE;
        EXIT WHEN FOUND;
        INSERT INTO fieldspace_clock (model, head, origin, floor)
        SELECT {label}, moment, moment, moment FROM (SELECT {now} AS moment) AS now ON CONFLICT DO NOTHING;
    END LOOP;
    IF coalesce(current_setting('fieldspace.{prefix}before', true), '') = '' THEN
        PERFORM set_config('fieldspace.{prefix}before', _head::text, true);
    END IF;
    _head := greatest(_head, {now} - 1);

    PERFORM set_config('fieldspace.stamping', {label}, true);
    UPDATE {table} AS held SET {stamp} = _head + marked.number, {position} = _head + marked.number
    FROM (
        SELECT own.ctid AS place, row_number() OVER (ORDER BY own.{position} DESC) AS number
        FROM {table} AS own WHERE own.{position} <= _first
    ) AS marked
    WHERE held.ctid = marked.place;
    GET DIAGNOSTICS _count = ROW_COUNT;
    PERFORM set_config('fieldspace.stamping', '', true);{share_rows}
    _head := _head + _count;

    IF _departed THEN
        WITH departed AS (
            DELETE FROM fieldspace_pending
            WHERE txid = txid_current() AND kind = 'departure' AND prefix = '{prefix}'
            RETURNING record_id, audience, CAST(record_id AS {key_type}) AS key
        ), stamped AS (
            SELECT departed.record_id, departed.audience, held.{position} IS NULL AS removed, coalesce(
                held.{position},
                _head + dense_rank() OVER (PARTITION BY held.{position} IS NULL ORDER BY departed.key)
            ) AS stamp
            FROM (SELECT DISTINCT * FROM departed) AS departed
            LEFT JOIN {table} AS held ON held.{key} = departed.key
        ), written AS (
            INSERT INTO fieldspace_tombstone (model, record_id, audience, position, last_modified)
            SELECT {label}, record_id, audience, stamp, stamp FROM stamped
            ON CONFLICT (model, record_id, audience)
            DO UPDATE SET position = excluded.position, last_modified = excluded.last_modified
        )
        SELECT greatest(_head, max(stamp)), {unshare_removed} INTO _head, _count FROM stamped;
    END IF;
    UPDATE fieldspace_clock SET head = _head WHERE model = {label};
    PERFORM pg_notify('{channel}', '');
END $$"""

LOCK_RECORDS = "SELECT pg_advisory_xact_lock(hashtext(%s), hashtext(id)) FROM unnest(%s::text[]) AS id"

INSTALLED = """
SELECT tgname, tgrelid::regclass::text, pg_get_triggerdef(oid), tgenabled IN ('O', 'A') FROM pg_trigger
WHERE starts_with(tgname, 'fieldspace_') AND pg_function_is_visible(tgfoid)"""

ROUTINES = """
SELECT proname, oid::regprocedure::text FROM pg_proc
WHERE starts_with(proname, 'fieldspace_') AND pg_function_is_visible(oid)"""

# Triggers fire whatever the writer's rights. Without this, any role could attach these to a table of its own.
PRIVILEGED = """
SELECT format('REVOKE EXECUTE ON FUNCTION %s FROM PUBLIC', oid::regprocedure) FROM pg_proc
WHERE starts_with(proname, 'fieldspace_') AND pg_function_is_visible(oid)
    AND prosecdef AND prorettype = 'trigger'::regtype AND has_function_privilege('public', oid, 'EXECUTE')"""

SEARCH_PATH = "SELECT quote_ident(name) FROM unnest(current_schemas(false)) AS name"
