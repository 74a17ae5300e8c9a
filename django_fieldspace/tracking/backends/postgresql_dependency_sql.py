"""The routines of ``sync_depends_on`` on PostgreSQL.

A write to a watched row only notes the key that leads back from it. The commit finds the records,
and touches them along with the owners of edited links.

Another transaction may meanwhile make a record depend on that row. It needs the model's clock to
commit. So the records are looked for once more when the clock is held: the other transaction has
then either committed, and is seen, or will commit later, and stamp the record itself.
"""

#: Noted beside a model's prefix. It sorts before them all, so its routines are called first.
RETRYING = "fieldspace__0_"

NOTED = "txid = txid_current() AND kind = 'related' AND prefix = '{prefix}'"

DIFFERS = 'CAST(OLD.{column} AS text) COLLATE "C" IS DISTINCT FROM CAST(NEW.{column} AS text)'

CHANGED = """
CREATE FUNCTION {prefix}{watch}_changed() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN
    INSERT INTO fieldspace_pending (prefix, kind, audience, record_id)
    SELECT '{prefix}', 'related', '{watch}', CAST(keys.value AS text)
    FROM ({old} UNION {new}) AS keys (value) WHERE keys.value IS NOT NULL;
    IF FOUND THEN
        INSERT INTO fieldspace_pending (prefix, kind)
        SELECT wanted, 'note' FROM unnest(ARRAY[{notes}]) AS wanted WHERE NOT EXISTS (
            SELECT FROM fieldspace_pending
            WHERE txid = txid_current() AND kind = 'note' AND prefix = wanted
        );
    END IF;
    RETURN NULL;
END $$"""

KEYS = """
            SELECT DISTINCT CAST(record_id AS {type}) FROM fieldspace_pending
            WHERE {noted} AND audience = '{watch}'"""

FIND = """
        SELECT array_agg(held.{pk}) || _owners INTO _owners FROM {table} AS held
        WHERE {depends} AND {live} AND {untouched};"""

FIND_AT_COMMIT = """
    IF EXISTS (SELECT FROM fieldspace_pending WHERE {noted}) THEN{finds}
    END IF;"""

# Here every writer has the clock before any row, so one look is enough.
FIND_ON_WRITE = """
    IF EXISTS (SELECT FROM fieldspace_pending WHERE {noted}) THEN
        PERFORM {prefix}take();{finds}
        DELETE FROM fieldspace_pending WHERE {noted};
    END IF;"""

LOOK_AGAIN = """
    IF EXISTS (SELECT FROM fieldspace_pending WHERE {noted}) THEN{take_clock}
        PERFORM {prefix}relock();
        DELETE FROM fieldspace_pending WHERE {noted};
    END IF;"""

# Whoever holds a record that only the second look finds may be waiting for a clock that we hold.
RELOCK = """
CREATE FUNCTION {prefix}relock() RETURNS void LANGUAGE plpgsql SET lock_timeout = '20ms' AS $$
BEGIN
    PERFORM {prefix}lock();
EXCEPTION WHEN lock_not_available THEN
    RAISE EXCEPTION 'A record of % that depends on a changed row is locked.', {label}
        USING ERRCODE = 'FS001';
END $$"""

# Stamps in a subtransaction, whose rollback gives the clocks back. The next attempt finds that
# record with its first look, and can wait for it.
RETRYING_LOCK = """
CREATE OR REPLACE FUNCTION {retrying}lock() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM fieldspace_pending
    WHERE txid = txid_current() AND kind = 'note' AND prefix = '{retrying}';
    FOR attempt IN 1..100 LOOP
        BEGIN
            PERFORM fieldspace__stamp(false);
            PERFORM set_config('{paused}', 'on', true);
            RETURN;
        EXCEPTION WHEN SQLSTATE 'FS001' THEN
            NULL;
        END;
    END LOOP;
    RAISE EXCEPTION 'Other transactions keep locking the records that depend on a changed row.'
        USING ERRCODE = 'serialization_failure';
END $$"""

# A prefix with no stamp routine is taken for that of a model that is no longer tracked.
RETRYING_STAMP = """
CREATE OR REPLACE FUNCTION {retrying}stamp() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
END $$"""

FORCED_SECURITY = """
SELECT name FROM unnest(%s::text[]) AS name JOIN pg_class ON oid = to_regclass(name)
WHERE relrowsecurity AND relforcerowsecurity ORDER BY name"""
