"""Finds out whether a migration changed a model's rows without firing a trigger.

``ALTER COLUMN … USING``, a swap of two tables or columns, and triggers that were off for a while
each leave a mark in the database's catalogue. That is compared before and after the operation.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

from django.apps.registry import Apps
from django.db import models

from django_fieldspace.declarations import scope_field
from django_fieldspace.quoting import quote
from django_fieldspace.tracking.backends.base import Tracker, Trigger
from django_fieldspace.tracking.comparisons import Comparison, read_comparison
from django_fieldspace.tracking.layout import Layout, layout_of

# A row of the catalogue gets a new xmin or ctid when it is altered, even if that is undone.
POSTGRESQL_TRACKING = """
SELECT concat_ws(' ', tgname, xmin, ctid) FROM pg_trigger
WHERE tgrelid = to_regclass(%s) AND starts_with(tgname, %s)
UNION ALL SELECT concat_ws(' ', attname, xmin, ctid) FROM pg_attribute
WHERE attrelid = to_regclass(%s) AND attname = %s ORDER BY 1"""

POSTGRESQL_CONTENTS = """
SELECT attname, attnum, atttypid, ARRAY(
    SELECT CAST(enumlabel AS text) FROM pg_enum WHERE enumtypid = atttypid ORDER BY oid
) FROM pg_attribute WHERE attrelid = to_regclass(%s) AND attname = ANY (%s) ORDER BY attname"""

# A table or partition that is rewritten gets a new file.
POSTGRESQL_FILES = """
SELECT CAST(part AS oid), pg_relation_filenode(part) FROM (
    SELECT to_regclass(%s) AS part UNION SELECT relid FROM pg_partition_tree(to_regclass(%s))
) AS parts"""

SQLITE_CONTENTS = "SELECT sql FROM sqlite_master WHERE type = 'table' AND name = %s COLLATE NOCASE"


class Damage(enum.Enum):
    NONE = enum.auto()
    #: The rows are the same ones, with the same readers. Sending them again is enough.
    REWRITTEN = enum.auto()
    #: Rows may have come, gone or changed hands.
    UNTRACKED = enum.auto()


@dataclass(frozen=True)
class Footprint:
    #: Which tables the triggers are on, and whether they have been left alone.
    tracking: list[Any]
    #: The definitions of the columns.
    contents: list[Any]
    files: dict[int, int | None]
    scope_comparison: Comparison | None


def footprint_of(
    tracker: Tracker, model: type[models.Model], installed: dict[str, Trigger], apps: Apps
) -> Footprint | None:
    """None if the database does not have the model's tables as its state describes them."""
    layout = layout_of(model, tracker.connection, apps)
    if layout is None or not tracker.has_columns(layout):
        return None
    names = sorted(name for name in installed if name.startswith(layout.prefix))
    tracking: list[Any] = [installed[name] for name in names]
    contents: list[Any] = []
    files: dict[int, int | None] = {}
    for table, columns in _columns_shown(model, layout).items():
        if tracker.connection.vendor == "sqlite":
            contents += tracker.fetch(SQLITE_CONTENTS, [table.strip('"')])
            continue
        name = quote(table)
        tracking += tracker.fetch(
            POSTGRESQL_TRACKING, [name, layout.prefix, name, layout.permissions]
        )
        contents += tracker.fetch(POSTGRESQL_CONTENTS, [name, columns])
        files.update(tracker.fetch(POSTGRESQL_FILES, [name, name]))
    scope = scope_field(model)
    comparison = read_comparison(scope, tracker.connection) if scope else None
    return Footprint(tracking, contents, files, comparison)


def damage_between(
    before: Footprint | None, after: Footprint | None, *, is_opaque: bool, is_refitted: bool
) -> Damage:
    """The triggers of a model that ``is_refitted`` are expected to differ."""
    if before is None or after is None:
        return Damage.NONE
    if before.scope_comparison != after.scope_comparison:
        return Damage.UNTRACKED
    if not is_opaque:
        return Damage.NONE
    if before.tracking != after.tracking and not is_refitted:
        return Damage.UNTRACKED
    has_new_file = any(after.files.get(part, file) != file for part, file in before.files.items())
    if has_new_file or before.contents != after.contents:
        return Damage.REWRITTEN
    return Damage.NONE


def _columns_shown(model: type[models.Model], layout: Layout) -> dict[str, list[str]]:
    """By table. A link's columns are keys, which only a rewrite of its table can change."""
    columns = [str(field.column) for field in model._meta.local_fields if field.column]
    links: dict[str, list[str]] = {link.table: [link.column] for link in layout.links}
    for watch in layout.watches:
        links.setdefault(watch.table, []).extend(column.name for column in watch.columns)
    return links | {layout.table: columns}
