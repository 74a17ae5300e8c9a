"""The routines that differ with ``sync_stamping = "write"``, where a row is stamped as written.

The transaction locks the clock before its first write, and counts on from it in the setting
``{last}``. The clock's row is written once, at commit: each version of it would slow the next.
Nothing here reads a row that row-level security may have hidden since it was written.
"""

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

BEGIN = """
CREATE FUNCTION {prefix}begin() RETURNS trigger LANGUAGE plpgsql {definer} AS $$
BEGIN
    PERFORM {prefix}take();
    RETURN NEW;
END $$"""

NEXT_STAMP = """set_config('{last}', greatest(
        current_setting('{last}')::bigint + 1, floor(date_part('epoch', clock_timestamp()) * 1000)::bigint
    )::text, true)::bigint"""  # noqa: E501

MARK = """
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
        FROM {table} AS held WHERE held.{key} = {row}.{key}{held_is_spelled_so};
    ELSIF NEW.{key} = {row}.{key}{new_is_spelled_so} THEN
        _stamp := NEW.{position};
        _permissions := {new_permissions};
    END IF;"""

SHARE_OLD = """
    PERFORM fieldspace__share({label}, CAST(OLD.{key} AS text), _permissions, _stamp);"""

DEPART = """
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

SHARE = """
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

LINK_EDITED = """
CREATE FUNCTION {prefix}{link}_edited() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN
    PERFORM {prefix}{link}_touch(CAST(ARRAY[OLD.{column}, NEW.{column}] AS {owner_type}[]));
    RETURN NULL;
END $$"""

# Whoever edits a link holds the clock too, so none is added unseen once it is taken.
LINK_TARGET = """
CREATE FUNCTION {prefix}{link}_target() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN
    PERFORM {prefix}take();
    PERFORM {prefix}{link}_touch(ARRAY(
        SELECT CAST(link.{column} AS {owner_type}) FROM {link_table} AS link
        WHERE link.{link_column} = NEW.{target_key}
    ));
    RETURN NULL;
END $$"""
