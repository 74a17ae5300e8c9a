"""Tells cheaply whether a model has changed, and whom its recent changes concern."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

from django.db import connections, models

from django_fieldspace.backends import comparison_of
from django_fieldspace.backends.layout import PRINCIPAL_AUDIENCE, SCOPE_AUDIENCE
from django_fieldspace.backends.sql import literal
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.declarations import is_shareable, label_of, scope_field
from django_fieldspace.feed.cursor import LAST_POSITION, between
from django_fieldspace.feed.keys import equal_to_any
from django_fieldspace.models.sharing import holders
from django_fieldspace.models.tables import Clock, Horizon, Reader, Tombstone

CLOCK = "SELECT head, origin, floor FROM fieldspace_clock WHERE model = {label}"
MOST_CHANGES = 2000


class ClockReading(NamedTuple):
    head: int
    origin: int
    floor: int


def read_clock(model: type[models.Model], using: str) -> ClockReading | None:
    rows = tracker_for(using).fetch_often(CLOCK.format(label=literal(label_of(model))), [])
    return ClockReading(*rows[0]) if rows else None


def has_changed_for(
    audiences: Collection[str], model: type[models.Model], using: str, after: int
) -> bool:
    """Whether these audiences have a later change, or there are too many changes to look at."""
    most = min(len(audiences), MOST_CHANGES)
    changed = audiences_changed(model, using, after, LAST_POSITION, audiences, most)
    return changed is None or any(audience in audiences for audience in changed)


def audiences_changed(
    model: type[models.Model],
    using: str,
    after: int,
    until: int,
    followed: Collection[str] | None = None,
    most: int | None = None,
) -> set[str] | None:
    """Return the audiences with a change in this range, or None if it may be any.

    Where a scope can have several spellings, those in ``followed`` are the ones to look for.
    """
    changed = _audiences_as_stored(model, using, after, until, most or MOST_CHANGES)
    scope = scope_field(model)
    comparison = comparison_of(scope, using) if scope else None
    if changed is None or comparison is None:
        return changed
    if followed is None:
        return None
    equal = equal_to_any(comparison, using, _scopes_in(followed), _scopes_in(changed))
    return changed | {SCOPE_AUDIENCE + text for text in equal}


def _scopes_in(audiences: Collection[str]) -> list[str]:
    of_scopes = [audience for audience in audiences if audience.startswith(SCOPE_AUDIENCE)]
    return [audience.removeprefix(SCOPE_AUDIENCE) for audience in of_scopes]


def _audiences_as_stored(
    model: type[models.Model], using: str, after: int, until: int, most: int
) -> set[str] | None:
    scope = scope_field(model)
    shareable = is_shareable(model)
    columns = []
    if scope:
        columns.append(scope.attname)
    if shareable:
        columns.append("sync_permissions")
    written = between(model._base_manager.using(using), "sync_position", after, until)
    rows: list[Any] = list(written.order_by().values_list(*columns, named=True)[:most])
    marks = _marked_audiences(label_of(model), using, after, until, most)
    if None in marks or most in (len(rows), len(marks)):
        return None
    changed = set(marks)
    for row in rows:
        if scope:
            stored = scope.get_db_prep_value(row[0], connections[using])
            changed.add(f"{SCOPE_AUDIENCE}{stored}")
        if shareable:
            principals = holders(row, "read", "write")
            changed.update(PRINCIPAL_AUDIENCE + principal for principal in principals)
    return changed


def _marked_audiences(label: str, using: str, after: int, until: int, most: int) -> list[Any]:
    """Return the audience of each deletion and purge in a range. None stands for any."""
    in_range = models.Q(model=label, position__gt=after, position__lte=until)
    everyone = models.Value(None, models.TextField())
    gone = Tombstone.objects.using(using).filter(in_range).values_list("audience")
    purged = Horizon.objects.using(using).filter(in_range).values_list("audience")
    moved = Reader.objects.using(using).filter(in_range, has_moved=True).values_list(everyone)
    reset = Clock.objects.using(using).filter(model=label, floor__gt=after).values_list(everyone)
    marks = gone.union(purged, moved, reset, all=True)[:most]
    return [audience for (audience,) in marks]


def readers_moved(model: type[models.Model], using: str, after: int) -> Collection[tuple[str, int]]:
    """Return the readers whose audience has changed after a position, and where."""
    moved = Reader.objects.using(using).filter(model=label_of(model), position__gt=after)
    return list(moved.values_list("key", "position"))
