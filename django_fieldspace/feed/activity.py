"""Tells cheaply whether a model has changed, and whom its recent changes concern."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from django.db import connections, models
from django.db.models.functions import Cast

from django_fieldspace.backends import comparison_of
from django_fieldspace.backends.base import HEADS
from django_fieldspace.backends.layout import PRINCIPAL_AUDIENCE, SCOPE_AUDIENCE
from django_fieldspace.backends.sql import literal
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.declarations import has_rules, id_field, is_shareable, label_of, scope_field
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.cursor import LAST_POSITION, between
from django_fieldspace.feed.keys import equal_to_any
from django_fieldspace.models.sharing import holders
from django_fieldspace.models.tables import Grant, Reader

CLOCK = "SELECT head, origin, floor FROM fieldspace_clock WHERE model = {label}"
MOST_CHANGES = 2000
#: Begins a reader's name, where that stands among those of audiences.
READER = "reader:"

INTERRUPTIONS = """
    SELECT audience, position FROM fieldspace_horizon
    WHERE model = {label} AND position > %s AND position <= %s
    UNION ALL SELECT {reader} || key, position FROM fieldspace_reader
    WHERE model = {label} AND position > %s AND position <= %s AND has_moved
    UNION ALL SELECT NULL, floor FROM fieldspace_clock WHERE model = {label} AND floor > %s"""

MARKED = f"""
SELECT {{distinct}} audience FROM (
    SELECT audience, position FROM fieldspace_tombstone
    WHERE model = {{label}} AND position > %s AND position <= %s
    UNION ALL {INTERRUPTIONS}
) AS marks LIMIT %s"""

#: A database's alias, and a model's label.
ClockKey = tuple[str, str]
Clocks = Mapping[ClockKey, int]


class ClockReading(NamedTuple):
    head: int
    origin: int
    floor: int


def read_clock(model: type[models.Model], using: str) -> ClockReading | None:
    rows = tracker_for(using).fetch_often(CLOCK.format(label=literal(label_of(model))), [])
    return ClockReading(*rows[0]) if rows else None


def clock_key(visibility: Visibility) -> ClockKey:
    return visibility.using, label_of(visibility.model)


def read_clocks(databases: Iterable[str]) -> Clocks:
    return {
        (using, label): head
        for using in databases
        for label, head in tracker_for(using).fetch_often(HEADS, [])
    }


def names_of(visibility: Visibility) -> list[str] | None:
    """Return the names under which an audience's changes are found, or None if it has all."""
    if visibility.audiences is None or visibility.reader is None:
        return visibility.audiences
    return [*visibility.audiences, READER + visibility.reader]


def has_moved_since(visibility: Visibility, clocks: Clocks) -> bool:
    """Whether an audience's rows may have changed since the clocks were read."""
    after = clocks.get(clock_key(visibility), 0)
    model, using = visibility.model, visibility.using
    changed = audiences_changed(model, using, after, LAST_POSITION, visibility.audiences or ())
    if changed is None:
        return True
    if visibility.audiences is None:
        rows = model._base_manager.using(using)
        has_marks = not all(name.startswith(READER) for name in changed)
        return has_marks or rows.filter(models.Q(sync_position__gt=after)).exists()
    return not changed.isdisjoint(visibility.audiences)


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
    """Return the audiences and readers with a change in this range, or None if it may be any.

    Where a scope can have several spellings, those in ``followed`` are the ones to look for.
    ``most`` limits how many changes are looked at.
    """
    changed = _audiences_as_stored(model, using, after, until, most)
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
    model: type[models.Model], using: str, after: int, until: int, most: int | None
) -> set[str] | None:
    limit = most or MOST_CHANGES
    columns = audience_columns(model)
    written = between(model._base_manager.using(using), "sync_position", after, until).order_by()
    rows: list[Any] = []
    if columns:
        different = written if most else written.distinct()
        rows = list(different.values_list(*columns, named=True)[:limit])
    names = {"label": literal(label_of(model)), "reader": literal(READER)}
    sql = MARKED.format(distinct="" if most else "DISTINCT", **names)
    marks = tracker_for(using).fetch(sql, [*(after, until) * 3, after, limit])
    changed = {name for (name,) in marks}
    if None in changed or limit in (len(rows), len(marks)):
        return None
    if rows and has_rules(model):
        changed.update(grants_of(written).values_list("audience", flat=True).distinct())
    return changed.union(*audiences_of(model, using, rows))


def audience_columns(model: type[models.Model]) -> list[str]:
    """Return the columns that decide who sees a row. The scope's is first.

    With rules, each row has an audience of its own, which ``grants_of()`` gives.
    """
    scope = scope_field(model)
    columns = [scope.attname] if scope else []
    if has_rules(model):
        return [*columns, "sync_position"]
    return [*columns, "sync_permissions"] if is_shareable(model) else columns


def grants_of(rows: models.QuerySet[Any]) -> models.QuerySet[Grant]:
    record_ids = rows.values_list(Cast(id_field(rows.model).attname, models.TextField()))
    return Grant.objects.using(rows.db).filter(model=label_of(rows.model), record_id__in=record_ids)


def audiences_of(model: type[models.Model], using: str, rows: Iterable[Any]) -> Iterator[list[str]]:
    """Yield the audiences of each row, which is a named tuple that begins with those columns."""
    scope = scope_field(model)
    shareable = "sync_permissions" in audience_columns(model)
    connection = connections[using]
    for row in rows:
        principals = holders(row, "read", "write") if shareable else ()
        audiences = [PRINCIPAL_AUDIENCE + principal for principal in principals]
        if scope:
            audiences.append(f"{SCOPE_AUDIENCE}{scope.get_db_prep_value(row[0], connection)}")
        yield audiences


def interruptions(
    model: type[models.Model], using: str, after: int, until: int
) -> list[tuple[Any, ...]]:
    """Return whom each purge, reset and change of audience in a range concerns, and its position.

    That is an audience, a reader, or None for everyone.
    """
    sql = INTERRUPTIONS.format(label=literal(label_of(model)), reader=literal(READER))
    return tracker_for(using).fetch(sql, [after, until, after, until, after])


def readers_moved(model: type[models.Model], using: str, after: int) -> Collection[tuple[str, int]]:
    """Return the readers whose audience has changed after a position, and where."""
    moved = Reader.objects.using(using).filter(model=label_of(model), position__gt=after)
    return list(moved.values_list("key", "position"))
