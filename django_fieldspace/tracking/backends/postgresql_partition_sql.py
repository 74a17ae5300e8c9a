"""The routines that follow a table's partitions as they are attached, detached or emptied.

PostgreSQL gives each partition its parent's row triggers, but not its TRUNCATE trigger, and fires
none when a partition comes or goes. Two event triggers make up for that.
"""

EVENTS = {
    "ddl_command_end": ("'CREATE TABLE', 'ALTER TABLE', 'CREATE SCHEMA'"),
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
