"""Keeps the scope of a model with a scope path, on SQLite.

The update that stamps a row also sets its scope, whatever the write gave it. So a change to an
ancestor has only to touch the rows below it.
"""

from collections.abc import Iterator
from dataclasses import replace

from django_fieldspace.backends.base import departure_sql, live_sql
from django_fieldspace.backends.layout import Layout
from django_fieldspace.backends.sql import quote
from django_fieldspace.backends.sqlite.sql import TriggerParts

TOUCH_BELOW = """
    UPDATE {table} SET {position} = {position} WHERE {below} AND {misplaced};"""


def also_set(layout: Layout) -> str:
    """Return what the stamping update sets besides the stamp."""
    if layout.path is None:
        return ""
    return f", {quote(layout.path.column)} = {layout.path.scope_of(quote(layout.table))}"


def departs(layout: Layout, old: str, differs: str) -> str:
    """Return ``departure_sql()`` to ``NEW``, whose own value for a path's scope is ignored."""
    path = layout.path
    if path is None:
        return departure_sql(layout, old, "NEW", differs)
    otherwise = departure_sql(replace(layout, scope=None), old, "NEW", differs)
    moves = f"{old}.{quote(path.column)} {differs} {path.scope_of('NEW')}"
    return f"(({otherwise}) OR ({live_sql(layout, old)} AND {moves}))"


def ancestor_triggers(layout: Layout, differs: str) -> Iterator[TriggerParts]:
    path = layout.path
    if path is None:
        return
    table = quote(layout.table)
    for level, ancestor in enumerate(path.ancestors):
        key = quote(ancestor.key)
        columns = (key, quote(ancestor.onward))
        moved = " OR ".join(f"OLD.{column} {differs} NEW.{column}" for column in columns)
        events = (
            ("insert", "TRUE", f"NEW.{key}"),
            ("update", moved, f"OLD.{key}, NEW.{key}"),
            ("delete", "TRUE", f"OLD.{key}"),
        )
        for event, when, keys in events:
            body = TOUCH_BELOW.format(
                table=table,
                position=quote(layout.position),
                below=path.is_below(table, level, keys),
                misplaced=path.is_misplaced(table, differs),
            )
            role = f"above_{level}_{event}"
            yield TriggerParts(role, f"AFTER {event.upper()}", when, body, ancestor.table)
