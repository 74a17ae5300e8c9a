"""The SQL of the SQLite triggers.

A digest of this text is the installed version, so even rewrapping a line outdates every trigger.
"""

from typing import NamedTuple

NOW = "CAST((julianday('now') - 2440587.5) * 86400000 + 0.5 AS integer)"

# A clock that is not there was flushed with the data, so the new one accepts no earlier cursor.
TICK = """
    INSERT INTO fieldspace_clock (model, head, origin, floor, stamping)
    VALUES ({label}, {now}, {now}, {now}, {stamping})
    ON CONFLICT (model) DO UPDATE
    SET head = max(head + 1, excluded.head), stamping = max(stamping, excluded.stamping);"""

STAMP_ROW = """
    UPDATE {table}
    SET ({stamp}, {position}) = (SELECT head, head FROM fieldspace_clock WHERE model = {label}){also}
    WHERE {key} = NEW.{key};"""  # noqa: E501

END_STAMPING = """
    UPDATE fieldspace_clock SET stamping = 0 WHERE model = {label};"""

LEAVE_TOMBSTONE = """
    INSERT INTO fieldspace_tombstone (model, record_id, audience, position, last_modified)
    SELECT {label}, CAST({row}.{key} AS text), {audience}, clock.head, clock.head
    FROM fieldspace_clock AS clock{join} WHERE clock.model = {label} AND {condition}
    ON CONFLICT (model, record_id, audience)
    DO UPDATE SET position = excluded.position, last_modified = excluded.last_modified;"""

# Each principal that a live row names. The rows are read from the table, because one of the table's
# own triggers may have changed a row since NEW was taken.
PRINCIPALS = """
    SELECT CAST(stored.{key} AS text) AS record_id, '{principal}' || entry.value AS audience,
        max(list.key = 'write') AS can_write, stored.{position} AS position
    FROM {table} AS stored, json_each(stored.{permissions}) AS list,
        json_each(CASE list.type WHEN 'array' THEN list.value END) AS entry
    WHERE {chosen} AND list.key IN ('read', 'write') AND entry.type = 'text' AND {live}
    GROUP BY 1, 2"""

# The same, with those that rules give. ``given`` is a union of their queries.
SHARED = """
        SELECT record_id, substr(audience, {start}) AS principal, can_write, position FROM ({shared})"""  # noqa: E501

ALL_PRINCIPALS = """
    SELECT record_id, '{principal}' || principal AS audience, max(can_write) AS can_write, position
    FROM ({given}) GROUP BY 1, 2"""

REVOKE = """
    INSERT INTO fieldspace_tombstone (model, record_id, audience, position, last_modified)
    SELECT {label}, record_id, audience, clock.head, clock.head
    FROM fieldspace_grant AS held JOIN fieldspace_clock AS clock USING (model)
    WHERE model = {label} AND record_id = CAST({row}.{key} AS text) AND (record_id, audience) NOT IN ({kept})
    ON CONFLICT (model, record_id, audience)
    DO UPDATE SET position = excluded.position, last_modified = excluded.last_modified;
    DELETE FROM fieldspace_grant WHERE model = {label} AND record_id = CAST({row}.{key} AS text);"""  # noqa: E501

GRANT = """
    INSERT INTO fieldspace_grant (model, record_id, audience, can_write, position)
    SELECT {label}, record_id, audience, can_write, position FROM ({principals}) WHERE TRUE
    ON CONFLICT (record_id, model, audience)
    DO UPDATE SET can_write = excluded.can_write, position = excluded.position;"""

TOUCH = """
    UPDATE {table} SET {position} = {position} WHERE {owner_key} IN ({owners});"""

NOT_STAMPING = "NOT EXISTS (SELECT 1 FROM fieldspace_clock WHERE model = {label} AND stamping)"

# A stamping update fires the table's own triggers, and they can write its other rows. The update
# trigger does not see that: the clock says to ignore it, and SQLite does not let a trigger recurse.
WRITTEN_WHILE_STAMPING = """NEW.{position} = OLD.{position} AND NEW.{stamp} = OLD.{stamp}
    AND EXISTS (
        SELECT 1 FROM fieldspace_clock WHERE model = {label} AND stamping AND head > NEW.{position}
    )"""

#: A key whose text changes is another id, even if its collation takes the two to be equal.
DIFFERS = "COLLATE BINARY IS NOT"


class TriggerParts(NamedTuple):
    role: str
    event: str
    when: str
    body: str
    table: str
