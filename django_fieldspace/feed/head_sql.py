"""The statement that reads a head."""

from __future__ import annotations

from django.db import connections, models

from django_fieldspace.declarations import field_with_role, label_of, value_field
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.shared_ids import held_column
from django_fieldspace.quoting import literal, quote
from django_fieldspace.tracking.layout import SCOPE_AUDIENCE

# Stamps are ordered as commits are, so in one snapshot nothing below the newest is still to come.
# There is a row for each scope and principal.
# The outer LIMIT keeps each mark from being looked up twice.
HEAD = """
SELECT head, origin, floor, diverged, purged, departed, granted, ({written}), {reader}
FROM fieldspace_clock, (
    SELECT column1 AS value, ({purged}) AS purged, ({departed}) AS departed, ({granted}) AS granted
    FROM (VALUES {members}) AS members LIMIT 1000000000
) AS marks WHERE model = {label}"""

NEWEST = "SELECT position FROM {marks} WHERE model = {label} ORDER BY position DESC LIMIT 1"

# Written as a range, the audience or scope stays part of the order. Only the index that begins with
# it can then serve the query, where statistics would often walk everyone's newest changes.
NEWEST_OF_MEMBER = """
    SELECT position FROM {marks} WHERE model = {label} AND audience BETWEEN column2 AND column2
    ORDER BY audience DESC, position DESC LIMIT 1"""

# No index finds a scope's other spellings, so this reads back as far as the member's newest mark.
NEWEST_IN_ANY_SPELLING = """
    SELECT position FROM {marks} WHERE model = {label} AND (
        audience = column2
        OR substr(audience, 1, {length}) = {prefix} AND {scope} = column1
    ) ORDER BY position DESC LIMIT 1"""

GRANTED = """
    SELECT position FROM fieldspace_grant WHERE audience = column2 AND model = {label}
    ORDER BY position DESC LIMIT 1"""

# A deleted row is no newer than its tombstone: starting from there skips a mass deletion's rows.
AFTER = """coalesce(
    CASE WHEN marks.purged > coalesce(marks.departed, 0) THEN marks.purged ELSE marks.departed END,
    0)"""

WRITTEN = """
    SELECT {position} FROM {table} AS held WHERE {position} > {after} AND {live}
    ORDER BY {position} DESC LIMIT 1"""

WRITTEN_IN_SCOPE = """
    SELECT {position} FROM {table} AS held
    WHERE ({scope}, {position}) > (marks.value, {after})
        AND {scope} BETWEEN marks.value AND marks.value AND {live}
    ORDER BY {scope} DESC, {position} DESC LIMIT 1"""

READER = """(
    SELECT CAST(position AS text) || ' ' || CAST(seen AS text) || ' ' || audience
    FROM fieldspace_reader WHERE model = {label} AND key = %s)"""

NTH_NEWEST = """
SELECT ({granted} OFFSET %s), ({written} OFFSET %s)
FROM (SELECT column1 AS value, column2 FROM (VALUES {members}) AS members) AS marks"""


def head_statement(visibility: Visibility) -> tuple[str, list[object]]:
    """The SQL and its values."""
    label = literal(label_of(visibility.model))
    values: list[object] = [visibility.reader] if visibility.reader else []
    values += _member_values(visibility)
    sql = HEAD.format(
        label=label,
        members=_members(visibility),
        purged=_newest(visibility, "fieldspace_horizon"),
        departed=_newest(visibility, "fieldspace_tombstone"),
        granted=GRANTED.format(label=label) if visibility.granted else "0",
        written=_written(visibility),
        reader=READER.format(label=label) if visibility.reader else "NULL",
    )
    return sql, values


def nth_newest_statement(visibility: Visibility, count: int) -> tuple[str, list[object]]:
    """For each scope and principal, the position that so many of its rows are at or after."""
    written = "SELECT 0 LIMIT 1" if visibility.field is None else _written(visibility, after="0")
    granted = GRANTED.format(label=literal(label_of(visibility.model)))
    sql = NTH_NEWEST.format(granted=granted, written=written, members=_members(visibility))
    return sql, [count - 1, count - 1, *_member_values(visibility)]


def _member_values(visibility: Visibility) -> list[object]:
    values: list[object] = []
    for audience, scope in visibility.stored.items():
        values += [scope, audience]
    for audience in visibility.granted:
        values += [None, audience]
    return values


def _newest(visibility: Visibility, marks: str) -> str:
    names = {"marks": marks, "label": literal(label_of(visibility.model))}
    if visibility.values is None:
        return NEWEST.format(**names)
    if visibility.comparison is None:
        return NEWEST_OF_MEMBER.format(**names)
    length = len(SCOPE_AUDIENCE)
    scope = visibility.comparison.sql(f"substr(audience, {length + 1})")
    return NEWEST_IN_ANY_SPELLING.format(
        length=length, prefix=literal(SCOPE_AUDIENCE), scope=scope, **names
    )


def _members(visibility: Visibility) -> str:
    """A row of placeholders for each scope and principal."""
    connection = connections[visibility.using]
    scope = "%s"
    if connection.vendor == "postgresql":
        kind: str | None = "text"
        field = visibility.field and value_field(visibility.field)
        # A cast to varchar(n) would cut a longer value short, and so turn it into another scope.
        if field and not isinstance(field, models.CharField):
            kind = field.cast_db_type(connection)
        if visibility.comparison:
            kind = visibility.comparison.type
        scope = f"CAST(%s AS {kind})"
    count = len(visibility.stored) + len(visibility.granted)
    if not count:
        return f"({scope % 'NULL'}, CAST(NULL AS text))"
    return ", ".join([f"({scope}, %s)"] * count)


def _written(visibility: Visibility, after: str = AFTER) -> str:
    """The newest live row of a member's scope."""
    model = visibility.model
    deleted = field_with_role(model, "deleted")
    names = {
        "table": quote(model._meta.db_table),
        "position": held_column(field_with_role(model, "position")),
        "live": f"NOT {held_column(deleted)}" if deleted else "TRUE",
        "after": after,
    }
    if visibility.values is None:
        return WRITTEN.format(**names)
    if visibility.field is None:
        return "0"
    return WRITTEN_IN_SCOPE.format(scope=held_column(visibility.field), **names)
