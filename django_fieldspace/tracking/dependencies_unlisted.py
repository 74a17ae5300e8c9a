"""Clears the way for an operation that alters a column which is watched from outside its state.

Going backwards, Django's state leaves out the migrations that come later in its plan, even those
that stay applied. Their watches cannot be refitted with the operation. They are dropped, and at
the end ``migrate`` finds them missing, puts them back and makes their clients resync.
"""

import re
from collections.abc import Iterable

from django.apps.registry import Apps

from django_fieldspace.tracking.backends.base import Tracker, Trigger
from django_fieldspace.tracking.dependencies import WATCH_NAME_PATTERN, WatchedColumn, column_of
from django_fieldspace.tracking.layout import PREFIX_PATTERN, Layout

#: Matches how the names of a watch's triggers begin. The group is the model's prefix.
WATCH = re.compile(f"({PREFIX_PATTERN}){WATCH_NAME_PATTERN}_")


def drop_unlisted_watches(
    tracker: Tracker, installed: dict[str, Trigger], known: Iterable[Layout], old: Apps, new: Apps
) -> dict[str, Trigger]:
    """Return the triggers that are left."""
    listed = {f"{layout.prefix}{watch.name}_" for layout in known for watch in layout.watches}
    matches = [WATCH.match(name) for name in installed]
    unlisted = [match for match in matches if match and match[0] not in listed]
    if not unlisted:
        return installed
    altered = _columns(tracker, old) - _columns(tracker, new)
    affected = {match[1] for match in unlisted if _names_any(installed[match.string], altered)}
    for start in sorted({match[0] for match in unlisted if match[1] in affected}):
        tracker.drop(start)
    return tracker.installed()


def _names_any(trigger: Trigger, columns: set[tuple[str, WatchedColumn]]) -> bool:
    return any(
        _bare(table) == _bare(trigger.table) and column.name in trigger.sql
        for table, column in columns
    )


def _bare(table: str) -> str:
    return table.replace('"', "").rpartition(".")[2]


def _columns(tracker: Tracker, apps: Apps) -> set[tuple[str, WatchedColumn]]:
    return {
        (model._meta.db_table, column_of(field, tracker.connection))
        for model in apps.get_models(include_auto_created=True)
        for field in model._meta.local_fields
        if field.column
    }
