"""The SQL of the PostgreSQL triggers. ``docs/architecture.md`` walks through a commit.

``{definer}`` makes a routine run as its owner, on a fixed search path, so that any role that may
write a synced table is tracked without rights on ours. ``{paused}``, ``{tally}``, ``{taken}`` and
``{last}`` name transaction-local settings, which a savepoint's rollback restores with the rows.

A digest of this text is the installed version, so even rewrapping a line outdates every trigger.
"""

#: What fills the placeholders.
Names = dict[str, str]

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
    kind text COLLATE "C" NOT NULL,  -- 'note', 'departure', 'removed', or the name of a link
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
END $$"""  # noqa: E501

# A model's note queues one more with no prefix, which fires after every deferred check queued so
# far. Those checks can wait for other transactions, and must not do so while a clock is held.
COMMIT = """
CREATE OR REPLACE FUNCTION fieldspace__commit() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN
    IF current_setting('{paused}', true) = 'on' THEN
        RETURN NULL;
    ELSIF NEW.prefix = '' THEN
        PERFORM fieldspace__stamp(false);
    ELSIF EXISTS (SELECT FROM fieldspace_pending WHERE txid = txid_current() AND kind = 'note') THEN
        INSERT INTO fieldspace_pending (prefix, kind) VALUES ('', 'note');
    END IF;
    RETURN NULL;
END $$"""  # noqa: E501

# Runs the deferred checks without stamping.
# That uses up the notes' events: stamp, or add a note, afterwards.
CHECK_KEYS = """
CREATE OR REPLACE FUNCTION fieldspace__check_keys() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('{paused}', 'on', true);
    SET CONSTRAINTS ALL IMMEDIATE;
    SET CONSTRAINTS ALL DEFERRED;
    PERFORM set_config('{paused}', '', true);
END $$"""

ADD_NOTE = "INSERT INTO fieldspace_pending (prefix, kind) VALUES (%s, 'note')"

# Every row lock comes before the first clock, and clocks are taken in name order: no cycle can
# form. A model's lock and stamp routines are called from here alone, and inherit these rights and
# settings. Whatever a table's own triggers write meanwhile is stamped in a further round.
STAMP_ALL = """
CREATE OR REPLACE FUNCTION fieldspace__stamp(check_keys boolean) RETURNS void
LANGUAGE plpgsql {definer} {plans} AS $$
DECLARE
    noted text[];
    tracked text[];
    one text;
BEGIN
    IF txid_current_if_assigned() IS NULL THEN
        RETURN;
    END IF;
    IF check_keys THEN
        PERFORM fieldspace__check_keys();
    END IF;
    PERFORM set_config('{paused}', 'on', true);
    FOR round IN 1..100 LOOP
        SELECT array_agg(DISTINCT prefix ORDER BY prefix) INTO noted FROM fieldspace_pending
        WHERE txid = txid_current() AND kind = 'note';
        IF noted IS NULL THEN
            PERFORM set_config('{paused}', '', true);
            RETURN;
        END IF;
        tracked := ARRAY[]::text[];
        FOREACH one IN ARRAY noted LOOP
            IF one <> '' AND to_regproc(quote_ident(one || 'stamp')) IS NOT NULL THEN
                EXECUTE format('SELECT %I()', one || 'lock');
                tracked := tracked || one;
            END IF;
            DELETE FROM fieldspace_pending WHERE txid = txid_current() AND kind = 'note' AND prefix = one;
        END LOOP;
        FOREACH one IN ARRAY tracked LOOP
            EXECUTE format('SELECT %I()', one || 'stamp');
        END LOOP;
    END LOOP;
    RAISE EXCEPTION 'Triggers answer each stamping update with another write. %',
        'Set sync_stamping = "write" on their models, or make them skip stamping updates.'
        USING ERRCODE = 'triggered_action_exception';
END $$"""  # noqa: E501

REFUSE = """RAISE EXCEPTION '%', {message} USING ERRCODE = 'triggered_action_exception';"""

RESET_CLOCK = """
    INSERT INTO fieldspace_clock AS clock (model, head, origin, floor)
    SELECT {label}, moment, moment, moment FROM (SELECT {now} AS moment) AS now
    ON CONFLICT (model) DO UPDATE
    SET head = greatest(clock.head + 1, excluded.head), floor = greatest(clock.head + 1, excluded.head);"""  # noqa: E501

# The arguments are the version and the label, and for a model's own table its kind and its tally.
TRUNCATED = """
CREATE OR REPLACE FUNCTION fieldspace__truncated() RETURNS trigger LANGUAGE plpgsql {definer} AS $$
BEGIN{reset_named_clock}
    IF TG_ARGV[2] = 'shared' THEN
        DELETE FROM fieldspace_grant WHERE model = TG_ARGV[1];
    END IF;
    IF TG_ARGV[3] IS NOT NULL THEN
        PERFORM set_config(TG_ARGV[3], '', true);
    END IF;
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
END $$"""  # noqa: E501

# The first test saves the call for the usual row, which is not shared and was not.
SHARE_ROWS = """
    {verb} fieldspace__share(
        {label}, CAST(held.{key} AS text), CASE WHEN {live} THEN {permissions} END, held.{position}
    )
    FROM {table} AS held{given} WHERE held.{position} > {after} AND (
        {permissions} <> jsonb_build_object()
        OR EXISTS (SELECT FROM fieldspace_grant WHERE record_id = CAST(held.{key} AS text) AND model = {label} OFFSET 0)
    );"""  # noqa: E501

# A model's rules are asked while its clock is held. Whoever changes anything along them takes the
# clock too, and then looks for the records again. So the second to commit sees the first.
ALL_PERMISSIONS = """, LATERAL (
        SELECT jsonb_strip_nulls(jsonb_build_object(
            'read', jsonb_agg(principal) FILTER (WHERE NOT can_write),
            'write', jsonb_agg(principal) FILTER (WHERE can_write)
        )) AS permissions FROM ({given}) AS principals
    ) AS given"""

SHARED = """
        SELECT CAST(stored.{key} AS text) AS record_id, entries.entry #>> ARRAY[]::text[] AS principal,
            lists.name = 'write' AS can_write, stored.{position} AS position
        FROM {table} AS stored, unnest(ARRAY['read', 'write']) AS lists (name), jsonb_array_elements(
            CASE jsonb_typeof(stored.{permissions} -> lists.name) WHEN 'array' THEN stored.{permissions} -> lists.name END
        ) AS entries (entry)
        WHERE jsonb_typeof(entries.entry) = 'string' AND {live} AND {chosen}"""  # noqa: E501

WANTED_GRANTS = """
    SELECT record_id, '{principal}' || principal AS audience, bool_or(can_write) AS can_write, position
    FROM ({given}) AS principals GROUP BY 1, 2, 4"""  # noqa: E501

# A writer that keeps one snapshot would ask the rules as they were. This makes its commit fail.
REWRITE_CLOCK = """
        UPDATE fieldspace_clock SET head = head WHERE model = {label};"""

UNSHARE_REMOVED = "count(fieldspace__share({label}, record_id, NULL, stamp)) FILTER (WHERE removed)"

# Row-level security can hide a marked row from the routine that would stamp it. Where it applies,
# the marked rows are counted, so that the commit can tell.
BEGIN = """
CREATE FUNCTION {prefix}begin() RETURNS trigger LANGUAGE plpgsql {definer} AS $$
BEGIN
    PERFORM set_config('{tally}', CASE WHEN {filtered} THEN '0' ELSE 'off' END, true);
    RETURN NEW;
END $$"""

COUNT = """
CREATE FUNCTION {prefix}count() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    _tally text := current_setting('{tally}');
    _gained integer := (NEW.{position} <= {first_marker} IS TRUE)::integer;
    _lost integer := (OLD.{position} <= {first_marker} IS TRUE)::integer;
BEGIN
    IF _tally NOT IN ('', 'off') THEN
        PERFORM set_config('{tally}', (_tally::bigint + _gained - _lost)::text, true);
    END IF;
    RETURN NULL;
END $$"""

# Runs when a later BEFORE trigger has taken the mark or the stamp off a row.
VERIFY = """
CREATE FUNCTION {prefix}verify() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF CAST(OLD AS text) IS DISTINCT FROM CAST(NEW AS text) THEN
        {refuse_overwritten}
    END IF;
    RETURN NULL;
END $$"""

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
        SELECT '{prefix}', 'departure', CAST(OLD.{key} AS text), {old_audience} WHERE {old_live};{note_old_removed}
    ELSE
        INSERT INTO fieldspace_pending (prefix, kind, record_id, audience)
        SELECT '{prefix}', 'departure', CAST(gone.{key} AS text), {gone_audience} FROM gone WHERE {gone_live};{note_gone_removed}
    END IF;
    RETURN NULL;
END $$"""  # noqa: E501

# Under row-level security, only this tells a link's owner that is gone from one that is hidden.
NOTE_OLD_REMOVED = """
    IF {filtered} AND OLD.{pk} IS DISTINCT FROM NEW.{pk} THEN
        INSERT INTO fieldspace_pending (prefix, kind, record_id)
        VALUES ('{prefix}', 'removed', CAST(OLD.{pk} AS text));
    END IF;"""

NOTE_GONE_REMOVED = """
    IF {filtered} THEN
        INSERT INTO fieldspace_pending (prefix, kind, record_id)
        SELECT '{prefix}', 'removed', CAST(gone.{pk} AS text) FROM gone;
    END IF;"""

LINK_EDITED = """
CREATE FUNCTION {prefix}{link}_edited() RETURNS trigger LANGUAGE plpgsql {definer} AS $$
BEGIN
    INSERT INTO fieldspace_pending (prefix, kind, record_id)
    SELECT '{prefix}', '{link}', CAST(owner AS text)
    FROM unnest(ARRAY[OLD.{column}, NEW.{column}]) AS owner WHERE owner IS NOT NULL;
    RETURN NULL;
END $$"""

# The lock is the one a hard delete takes. A link that is being added to this row either commits
# first, and is found here, or commits afterwards, and then restamps its owner itself.
LINK_TARGET = """
CREATE FUNCTION {prefix}{link}_target() RETURNS trigger LANGUAGE plpgsql {definer} AS $$
BEGIN
    PERFORM FROM {target_table} AS target WHERE target.{target_key} = NEW.{target_key} FOR UPDATE;
    INSERT INTO fieldspace_pending (prefix, kind, record_id)
    SELECT '{prefix}', '{link}', CAST(link.{column} AS text)
    FROM {link_table} AS link WHERE link.{link_column} = NEW.{target_key};
    RETURN NULL;
END $$"""

FIND_LINKED = """
    IF EXISTS (SELECT FROM fieldspace_pending WHERE txid = txid_current() AND kind = '{link}' AND prefix = '{prefix}') THEN
        IF {filtered} THEN
            PERFORM record_id FROM fieldspace_pending
            WHERE txid = txid_current() AND kind = '{link}' AND prefix = '{prefix}' AND NOT EXISTS (
                SELECT FROM {table} AS held WHERE held.{owner_key} = CAST(record_id AS {owner_type})
            )
            EXCEPT SELECT record_id FROM fieldspace_pending
            WHERE txid = txid_current() AND kind = 'removed' AND prefix = '{prefix}';
            IF FOUND THEN
                {refuse_untouched}
            END IF;
        END IF;
        WITH edited AS (
            DELETE FROM fieldspace_pending WHERE txid = txid_current() AND kind = '{link}' AND prefix = '{prefix}'
            RETURNING CAST(record_id AS {owner_type}) AS owner
        )
        SELECT array_agg(held.{pk}) || _owners INTO _owners
        FROM (SELECT DISTINCT owner FROM edited) AS edited JOIN {table} AS held ON held.{owner_key} = edited.owner
        WHERE {untouched};
    END IF;"""  # noqa: E501

TOUCH_LINKED = """
    IF _owners IS NOT NULL THEN
        PERFORM FROM {table} AS held WHERE held.{pk} = ANY (_owners) ORDER BY held.{pk} FOR NO KEY UPDATE;
        UPDATE {table} AS held SET {position} = 0 WHERE held.{pk} = ANY (_owners);
        IF EXISTS (SELECT FROM {table} AS held WHERE held.{pk} = ANY (_owners) AND {untouched}) THEN
            {refuse_untouched}
        END IF;
    END IF;
    IF {filtered} THEN
        DELETE FROM fieldspace_pending WHERE txid = txid_current() AND kind = 'removed' AND prefix = '{prefix}';
    END IF;"""  # noqa: E501

# A row that this transaction has neither marked, nor stamped since it took the clock.
UNTOUCHED = """held.{position} BETWEEN 0
            AND coalesce(nullif(current_setting('{taken}', true), '')::bigint, held.{position})"""

# PostgreSQL checks every foreign key of a row again when one transaction updates it twice, as
# stamping does. The locks those checks need are taken here, before any clock. They are found in the
# catalogue, so that they stay right whatever happens to the tables that the keys point to.
# Locking takes more rights than referring does. Without them, the check itself takes the lock.
LOCK_PARENTS = """
    FOR _lock IN
        SELECT format(
            'SELECT FROM %s WHERE %I = ANY (ARRAY(SELECT DISTINCT %I FROM %s WHERE %s <= $1)) FOR KEY SHARE',
            fk.confrelid::regclass, parent.attname, child.attname, fk.conrelid::regclass, {position_literal}
        )
        FROM pg_constraint AS fk
        JOIN pg_attribute AS child ON child.attrelid = fk.conrelid AND child.attnum = fk.conkey[1]
        JOIN pg_attribute AS parent ON parent.attrelid = fk.confrelid AND parent.attnum = fk.confkey[1]
        WHERE fk.conrelid = {table_literal}::regclass AND fk.contype = 'f'
            AND has_column_privilege(fk.confrelid, fk.confkey[1], 'SELECT')
            AND has_any_column_privilege(fk.confrelid, 'UPDATE')
    LOOP
        EXECUTE _lock USING {first_marker};
    END LOOP;"""  # noqa: E501

LOCK = """
CREATE FUNCTION {prefix}lock() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _owners {pk_type}[];
    _lock text;
BEGIN{steps}
END $$"""

TAKE_CLOCK = """
    LOOP
        SELECT head INTO _head FROM fieldspace_clock WHERE model = {label} FOR NO KEY UPDATE;
        EXIT WHEN FOUND;
        INSERT INTO fieldspace_clock (model, head, origin, floor)
        SELECT {label}, moment, moment, moment FROM (SELECT {now} AS moment) AS now ON CONFLICT DO NOTHING;
    END LOOP;
    IF coalesce(current_setting('fieldspace.{prefix}before', true), '') = '' THEN
        PERFORM set_config('fieldspace.{prefix}before', _head::text, true);
    END IF;"""  # noqa: E501

# The same in both modes, so that a migration can write in one and commit in the other.
# A row that is still in the table shares its stamp with the tombstones it leaves.
# When a table's own trigger fails the update, the error quotes that statement with its comment.
STAMP = """
CREATE FUNCTION {prefix}stamp() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _first bigint := {first_marker};
    _last bigint := nullif(current_setting('{last}', true), '');
    _tally text := nullif(current_setting('{tally}', true), '');
    _expected bigint := nullif(_tally, 'off');
    _marked boolean := false;
    _departed boolean;
    _head bigint;
    _count bigint;
BEGIN{look_again}
    IF _tally IS NOT NULL OR NOT {filtered} THEN
        _marked := _expected > 0 IS TRUE OR EXISTS (SELECT FROM {table} AS held WHERE held.{position} <= _first);
    END IF;
    _departed := EXISTS (
        SELECT FROM fieldspace_pending WHERE txid = txid_current() AND kind = 'departure' AND prefix = '{prefix}'
    );
    IF NOT _marked AND NOT _departed AND _last IS NULL THEN
        RETURN;
    END IF;{take_clock}
    IF _last IS NOT NULL THEN{share_written}
        _head := greatest(_head, _last);
        PERFORM set_config('{last}', '', true), set_config('{taken}', '', true);
    END IF;
    IF _marked OR _departed THEN
        _head := greatest(_head, {now} - 1);
    END IF;

    IF _marked THEN
        PERFORM set_config('fieldspace.stamping', {label}, true), set_config('{tally}', '', true),
            set_config('fieldspace.depth', pg_trigger_depth()::text, true);
        UPDATE /* If the table cannot bear this update, set sync_stamping = "write" on its model. */
        {table} AS held SET {stamp} = _head + marked.number, {position} = _head + marked.number
        FROM (
            SELECT own.tableoid AS part, own.ctid AS place, row_number() OVER (ORDER BY own.{position} DESC) AS number
            FROM {table} AS own WHERE own.{position} <= _first
        ) AS marked
        WHERE held.ctid = marked.place AND held.tableoid = marked.part;
        GET DIAGNOSTICS _count = ROW_COUNT;
        PERFORM set_config('fieldspace.stamping', '', true), set_config('fieldspace.depth', '', true);
        IF _count < _expected THEN
            {refuse_unstamped}
        END IF;
        IF EXISTS (SELECT FROM {table} AS held WHERE held.{position} <= _first) THEN
            PERFORM FROM fieldspace_pending WHERE txid = txid_current() AND kind = 'note' AND prefix = '{prefix}';
            IF NOT FOUND THEN
                {refuse_unstamped}
            END IF;
            -- The table's own triggers wrote again. Tombstones wait for those rows' stamps.
            _departed := false;
            SELECT greatest(_count, max(held.{position}) - _head) INTO _count FROM {table} AS held;
        END IF;{share_rows}
        _head := _head + _count;
    END IF;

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
            LEFT JOIN {table} AS held ON held.{key} = departed.key{same_text}
        ), written AS (
            INSERT INTO fieldspace_tombstone (model, record_id, audience, position, last_modified)
            SELECT {label}, record_id, audience, stamp, stamp FROM stamped
            ON CONFLICT (model, record_id, audience)
            DO UPDATE SET position = excluded.position, last_modified = excluded.last_modified
        )
        SELECT greatest(_head, max(stamp)), {unshare_removed} INTO _head, _count FROM stamped;
    END IF;
    UPDATE fieldspace_clock SET head = _head WHERE model = {label} AND head < _head;
END $$"""  # noqa: E501

OWN_SPANS = """
SELECT model, current_setting(asked.setting, true), head
FROM unnest(%s::text[], %s::text[]) AS asked (model, setting) JOIN fieldspace_clock USING (model)
WHERE current_setting(asked.setting, true) <> ''"""

LOCK_RECORDS = (
    "SELECT pg_advisory_xact_lock(hashtext(%s), hashtext(id)) FROM unnest(%s::text[]) AS id"
)

FORCES_ROW_SECURITY = """
SELECT name FROM unnest(%s::text[]) AS name JOIN pg_class ON oid = to_regclass(name)
WHERE relrowsecurity AND relforcerowsecurity ORDER BY name"""

JOIN_QUEUE = "SELECT 1 FROM fieldspace_clock WHERE model = %s FOR NO KEY UPDATE"


# The routines that differ with ``sync_stamping = "write"``, where a row is stamped as written.
#
# The transaction locks the clock before its first write, and counts on from it in the setting
# ``{last}``. The clock's row is written once, at commit: each version of it would slow the next.
# Nothing here reads a row that row-level security may have hidden since it was written.

TAKE = """
CREATE FUNCTION {prefix}take() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _head bigint;
BEGIN
    IF current_setting('{last}', true) <> '' THEN
        RETURN;
    END IF;{take_clock}
    PERFORM set_config('{taken}', _head::text, true), set_config('{last}', _head::text, true);
END $$"""

BEGIN_ON_WRITE = """
CREATE FUNCTION {prefix}begin() RETURNS trigger LANGUAGE plpgsql {definer} AS $$
BEGIN
    PERFORM {prefix}take();
    RETURN NEW;
END $$"""

NEXT_STAMP = """set_config('{last}', greatest(
        current_setting('{last}')::bigint + 1, floor(date_part('epoch', clock_timestamp()) * 1000)::bigint
    )::text, true)::bigint"""  # noqa: E501

MARK_ON_WRITE = """
CREATE FUNCTION {prefix}mark() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.{position} := {next_stamp};
    NEW.{stamp} := NEW.{position};
    RETURN NEW;
END $$"""

# The stored row can be newer than NEW: it moved to another partition, or a trigger wrote it again.
FIND_ROW = """
    IF NOT {filtered} THEN
        SELECT held.{position}, {held_permissions} INTO _stamp, _permissions
        FROM {table} AS held WHERE held.{key} = {row}.{key}{held_is_exact};
    ELSIF NEW.{key} = {row}.{key}{new_is_exact} THEN
        _stamp := NEW.{position};
        _permissions := {new_permissions};
    END IF;"""

SHARE_OLD = """
    PERFORM fieldspace__share({label}, CAST(OLD.{key} AS text), _permissions, _stamp);"""

# Rules are asked at commit, so that no state in between gives a stranger a tombstone.
UNSHARE_OLD = """
    IF NOT EXISTS (SELECT FROM {table} AS held WHERE held.{key} = OLD.{key}{is_exact} AND {live}) THEN
        PERFORM fieldspace__share({label}, CAST(OLD.{key} AS text), NULL, _stamp);
    END IF;"""  # noqa: E501

DEPART_ON_WRITE = """
CREATE FUNCTION {prefix}depart() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
DECLARE
    _stamp bigint;
    _permissions jsonb;
BEGIN{note_old_removed}
    IF NOT {old_live} THEN
        RETURN NULL;
    END IF;{find_old}
    IF _stamp IS NULL THEN
        PERFORM {prefix}take();
        _stamp := {next_stamp};
    END IF;
    IF TG_OP = 'DELETE' OR {departs} THEN
        INSERT INTO fieldspace_tombstone (model, record_id, audience, position, last_modified)
        VALUES ({label}, CAST(OLD.{key} AS text), {old_audience}, _stamp, _stamp)
        ON CONFLICT (model, record_id, audience)
        DO UPDATE SET position = excluded.position, last_modified = excluded.last_modified;
    END IF;{share_old}
    RETURN NULL;
END $$"""

SHARE_ON_WRITE = """
CREATE FUNCTION {prefix}share() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
DECLARE
    _stamp bigint;
    _permissions jsonb;
BEGIN{find_new}
    IF _stamp IS NOT NULL THEN
        PERFORM fieldspace__share({label}, CAST(NEW.{key} AS text), _permissions, _stamp);
    END IF;
    RETURN NULL;
END $$"""

# An owner that row-level security hides is left to the commit, which stamps it or fails.
TOUCH_OWNERS = """
CREATE FUNCTION {prefix}{link}_touch(_owners {owner_type}[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _taken bigint;
BEGIN
    PERFORM {prefix}take();
    _taken := current_setting('{taken}');
    UPDATE {table} AS held SET {position} = 0
    WHERE held.{owner_key} = ANY (_owners) AND held.{position} <= _taken;
    PERFORM FROM {table} AS held WHERE held.{owner_key} = ANY (_owners) AND held.{position} <= _taken;
    IF FOUND THEN
        {refuse_untouched}
    END IF;
    IF {filtered} THEN
        INSERT INTO fieldspace_pending (prefix, kind, record_id)
        SELECT '{prefix}', '{link}', CAST(owners.value AS text) FROM unnest(_owners) AS owners (value)
        WHERE owners.value IS NOT NULL
            AND NOT EXISTS (SELECT FROM {table} AS held WHERE held.{owner_key} = owners.value);
    END IF;
END $$"""  # noqa: E501

LINK_EDITED_ON_WRITE = """
CREATE FUNCTION {prefix}{link}_edited() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN
    PERFORM {prefix}{link}_touch(CAST(ARRAY[OLD.{column}, NEW.{column}] AS {owner_type}[]));
    RETURN NULL;
END $$"""

# Whoever edits a link holds the clock too, so none is added unseen once it is taken.
LINK_TARGET_ON_WRITE = """
CREATE FUNCTION {prefix}{link}_target() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN
    PERFORM {prefix}take();
    PERFORM {prefix}{link}_touch(ARRAY(
        SELECT CAST(link.{column} AS {owner_type}) FROM {link_table} AS link
        WHERE link.{link_column} = NEW.{target_key}
    ));
    RETURN NULL;
END $$"""


# The routines that follow a table's partitions as they are attached, detached or emptied.
#
# PostgreSQL gives each partition its parent's row triggers, but not its TRUNCATE trigger, and fires
# none when a partition comes or goes. Two event triggers make up for that.

EVENTS = {
    "ddl_command_end": "'CREATE TABLE', 'ALTER TABLE', 'CREATE SCHEMA'",
    "sql_drop": "'DROP TABLE', 'DROP SCHEMA', 'DROP OWNED'",
}

EVENT_TRIGGER = (
    "CREATE EVENT TRIGGER {name} ON {event} WHEN TAG IN ({tags})"
    " EXECUTE FUNCTION {schema}.fieldspace__partitions()"
)

# Only routines that run as their own owner are called, so none borrows the rights of this one.
PARTITIONS = """
CREATE OR REPLACE FUNCTION fieldspace__partitions() RETURNS event_trigger
LANGUAGE plpgsql {definer} AS $$
DECLARE
    dropped text[];
    routine regproc;
BEGIN
    IF TG_EVENT = 'sql_drop' THEN
        SELECT array_agg(address_names[3]) INTO dropped FROM pg_event_trigger_dropped_objects()
        WHERE object_type = 'trigger';
    END IF;
    FOR routine IN
        SELECT oid FROM pg_proc
        WHERE proname ~ '^{prefix_pattern}refit$' AND pronamespace = to_regnamespace({schema_literal})
            AND prosecdef AND has_function_privilege(oid, 'EXECUTE')
    LOOP
        EXECUTE format('SELECT %s(true, $1)', routine) USING dropped;
    END LOOP;
END $$"""  # noqa: E501

FORGET_GRANTS = """
    IF NOT {filtered} THEN
        DELETE FROM fieldspace_grant WHERE model = {label}
            AND NOT EXISTS (SELECT FROM {table} AS held WHERE held.{key} = CAST(record_id AS {key_type}));
    END IF;"""  # noqa: E501

GRANT_ANEW = """
    DELETE FROM fieldspace_grant WHERE model = {label};{share_all}"""

RESET = """
CREATE FUNCTION {prefix}reset() RETURNS void LANGUAGE plpgsql AS $$
BEGIN{reset_clock}{forget_grants}
    PERFORM set_config('{tally}', '', true);
END $$"""

EMPTIED = """
CREATE FUNCTION {prefix}emptied() RETURNS trigger LANGUAGE plpgsql {definer} AS $$
BEGIN
    PERFORM {prefix}reset();
    RETURN NULL;
END $$"""

# A partition is known by its TRUNCATE trigger. ``_are_new`` is false when the others only lack it
# because the triggers are being replaced. The catalogue is read directly, since pg_partition_tree()
# would make unrelated commands wait for the partitions' locks.
REFIT = """
CREATE FUNCTION {prefix}refit(_are_new boolean, _dropped text[]) RETURNS void
LANGUAGE plpgsql {definer} AS $$
DECLARE
    _root regclass;
    _name text;
    _leaves oid[];
    _leaf regclass;
    _has_rows boolean;
BEGIN
    FOR _root, _name IN
        SELECT tgrelid, roots.name FROM (VALUES {roots}) AS roots (relation, own_trigger, name)
        JOIN pg_trigger ON tgrelid = to_regclass(relation) AND tgname = own_trigger
    LOOP
        WITH RECURSIVE tree (oid) AS (
            SELECT _root::oid UNION ALL SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid
        )
        SELECT coalesce(array_agg(oid), ARRAY[]::oid[]) INTO _leaves
        FROM tree JOIN pg_class USING (oid) WHERE relkind = 'r';
        IF _name = ANY (_dropped) AND to_regclass({table_literal}) IS NOT NULL THEN
            PERFORM {prefix}reset();
        END IF;
        FOR _leaf IN
            SELECT tgrelid FROM pg_trigger
            WHERE tgname = _name AND tgfoid = to_regproc('{prefix}emptied') AND tgrelid <> ALL (_leaves)
        LOOP
            EXECUTE format('DROP TRIGGER %I ON %s', _name, _leaf);
            EXECUTE format('SELECT EXISTS (SELECT FROM %s)', _leaf) INTO _has_rows;
            IF _has_rows THEN
                PERFORM {prefix}reset();
            END IF;
        END LOOP;
        FOR _leaf IN
            SELECT unnest(_leaves) EXCEPT SELECT tgrelid FROM pg_trigger WHERE tgname = _name
        LOOP
            EXECUTE format(
                'CREATE TRIGGER %I AFTER TRUNCATE ON %s EXECUTE FUNCTION {prefix}emptied()', _name, _leaf
            );
            CONTINUE WHEN NOT _are_new;
            EXECUTE format('SELECT EXISTS (SELECT FROM %s)', _leaf) INTO _has_rows;
            IF _has_rows AND _root = to_regclass({table_literal}) THEN
                EXECUTE format('UPDATE %s SET %s = 0', _leaf, {position_literal});
            ELSIF _has_rows THEN
                PERFORM {prefix}reset();
            END IF;
        END LOOP;
    END LOOP;
END $$"""  # noqa: E501
