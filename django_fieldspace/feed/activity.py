"""What a hub needs to know to wake only the followers whom a change concerns."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from django.db import connections, models

from django_fieldspace.feed.changes import between
from django_fieldspace.models.sharing import holders
from django_fieldspace.models.tables import Clock, Horizon, Reader, Tombstone
from django_fieldspace.tracking.layout import PRINCIPAL_AUDIENCE, SCOPE_AUDIENCE, is_shareable, label_of, scope_field

#: Run on a connection of the hub's own.
HEADS = "SELECT model, head FROM fieldspace_clock"
MOST_CHANGES = 2000


def audiences_changed(model: type[models.Model], using: str, after: int, until: int) -> set[str] | None:
    """The audiences with a change in this range, or None if it may be any."""
    label, scope = label_of(model), scope_field(model)
    columns = [*([scope.attname] if scope else []), *["sync_permissions"] * is_shareable(model)]
    written = between(model._base_manager.using(using), "sync_position", after, until)
    rows: list[Any] = list(written.order_by().values_list(*columns, named=True)[:MOST_CHANGES])
    tables: list[Any] = [Tombstone, Horizon, Reader]
    gone, purged, moved = (
        table.objects.using(using).filter(model=label, position__gt=after, position__lte=until) for table in tables
    )
    everyone = models.Value(None, models.TextField())
    reset = Clock.objects.using(using).filter(model=label, floor__gt=after)
    others = (purged.values_list("audience"), moved.values_list(everyone), reset.values_list(everyone))
    marks = [audience for (audience,) in gone.values_list("audience").union(*others, all=True)[:MOST_CHANGES]]
    if None in marks or MOST_CHANGES in (len(rows), len(marks)):
        return None
    changed = set(marks)
    for row in rows:
        if scope:
            changed.add(f"{SCOPE_AUDIENCE}{scope.get_db_prep_value(row[0], connections[using])}")
        if is_shareable(model):
            changed.update(PRINCIPAL_AUDIENCE + principal for principal in holders(row, "read", "write"))
    return changed


def readers_moved(model: type[models.Model], using: str, after: int) -> Collection[tuple[str, int]]:
    """The readers whose audience has changed after a position, and where."""
    moved = Reader.objects.using(using).filter(model=label_of(model), position__gt=after)
    return list(moved.values_list("key", "position"))
