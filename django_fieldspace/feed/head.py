"""Reads, in one statement, how far an audience's feed goes and how far back it can be followed."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db import OperationalError, connections, models

from django_fieldspace.feed.audience import View
from django_fieldspace.feed.cursor import ResyncRequired
from django_fieldspace.models.tables import Reader
from django_fieldspace.tracking import clocks
from django_fieldspace.tracking.base import Health, Tracker, literal, live_sql, quote
from django_fieldspace.tracking.layout import label_of, layout_of, scope_field, value_field
from django_fieldspace.tracking.transactions import tracker_for

# Stamps are ordered as commits are, so in one snapshot nothing below the newest is still to come.
# There is a row for each scope and principal. The outer LIMIT keeps each mark from being looked up twice.
HEAD = """
SELECT origin, floor, diverged, purged, departed, granted, ({written}), {reader}
FROM fieldspace_clock, (
    SELECT column1 AS value, ({purged}) AS purged, ({departed}) AS departed, ({granted}) AS granted
    FROM (VALUES {members}) AS members LIMIT 1000000000
) AS marks WHERE model = {label}"""

NEWEST = "SELECT position FROM {table} WHERE model = {label} ORDER BY position DESC LIMIT 1"
# Written as a range, the audience or scope stays part of the order. Only the index that begins with it
# can then serve the query, where statistics would often choose to walk everyone's newest changes.
NEWEST_OF_MEMBER = """
    SELECT position FROM {table} WHERE model = {label} AND audience BETWEEN column2 AND column2
    ORDER BY audience DESC, position DESC LIMIT 1"""
GRANTED = (
    "SELECT position FROM fieldspace_grant WHERE audience = column2 AND model = {label} ORDER BY position DESC LIMIT 1"
)

# A deleted row is no newer than its tombstone: starting from there skips a mass deletion's rows.
AFTER = "coalesce(CASE WHEN marks.purged > coalesce(marks.departed, 0) THEN marks.purged ELSE marks.departed END, 0)"
WRITTEN = (
    "SELECT {position} FROM {table} AS held WHERE {position} > {after} AND {live} ORDER BY {position} DESC LIMIT 1"
)
WRITTEN_IN_SCOPE = """
    SELECT {position} FROM {table} AS held
    WHERE ({scope}, {position}) > (marks.value, {after}) AND {scope} BETWEEN marks.value AND marks.value AND {live}
    ORDER BY {scope} DESC, {position} DESC LIMIT 1"""

READER = "(SELECT CAST(position AS text) || ' ' || audience FROM fieldspace_reader WHERE model = {label} AND key = %s)"


@dataclass(frozen=True)
class Head:
    #: The newest change that the audience can see.
    position: int
    #: The oldest cursor accepted, by each reason to refuse an older one.
    limits: dict[str, int]
    #: Whether any row is shared with the audience.
    shared: bool = False
    #: The position of its newest tombstone.
    departed: int = 0
    diverged: int = 0

    def position_column(self, after: int) -> str:
        """The stamp, if it can stand for the position from here on. Then one index both filters and sorts."""
        return "last_modified" if self.diverged <= after else "sync_position"

    def require(self, cursor: int) -> None:
        for reason, oldest in self.limits.items():
            if 0 < cursor < oldest:
                raise ResyncRequired(reason)


def read_head(model: type[models.Model], view: View) -> Head:
    tracker = tracker_for(view.using)
    tracker.stamp_open_transaction()
    members = [*((value, name) for name, value in view.stored.items()), *((None, name) for name in view.granted)]
    shape = (view.values is not None, len(members), bool(view.granted), bool(view.reader))
    sql = _statement(model, view.using, *shape)
    params = [*([view.reader] if view.reader else []), *(item for member in members for item in member)]
    for _ in range(5):
        if not (rows := tracker.fetch_often(sql, params)):
            _restart_clock(model, tracker)
            continue
        joined, _space, audience = (rows[0][-1] or "0").partition(" ")
        if view.reader and audience != view.fingerprint:
            _remember(label_of(model), view, tracker)
            continue
        marks = [max(filter(None, column), default=0) for column in zip(*rows, strict=True)][:7]
        origin, floor, diverged, purged, departed, granted, written = marks
        limits = {"reset": floor, "access_changed": int(joined), "purged": purged}
        return Head(max(origin, departed, granted, written, *limits.values()), limits, granted > 0, departed, diverged)
    raise OperationalError(f"The scopes of one reader of {label_of(model)} keep changing between requests.")


@functools.lru_cache(maxsize=1024)
def _statement(model: Any, using: str, restricted: bool, members: int, granted: bool, reader: bool) -> str:
    connection, scope = connections[using], scope_field(model)
    layout = layout_of(model, connection)
    assert layout is not None
    names = {"label": literal(layout.label), "after": AFTER, "live": live_sql(layout, "held")}
    names |= {
        "position": f"held.{quote(layout.position)}",
        "scope": f"held.{quote(layout.scope.name if layout.scope else '')}",
    }
    # A cast to varchar(n) would cut a longer value short, and so turn it into another scope.
    kind = (
        layout.scope.type if scope and layout.scope and not isinstance(value_field(scope), models.CharField) else "text"
    )
    value = f"CAST(%s AS {kind})" if connection.vendor == "postgresql" else "%s"
    newest = NEWEST_OF_MEMBER if restricted else NEWEST
    written = WRITTEN if not restricted else WRITTEN_IN_SCOPE if scope else "0"
    return HEAD.format(
        label=names["label"],
        members=", ".join([f"({value}, %s)"] * members) or f"({value % 'NULL'}, CAST(NULL AS text))",
        purged=newest.format(table="fieldspace_horizon", **names),
        departed=newest.format(table="fieldspace_tombstone", **names),
        granted=GRANTED.format(**names) if granted else "0",
        written=written.format(table=quote(layout.table), **names),
        reader=READER.format(**names) if reader else "NULL",
    )


def _remember(label: str, view: View, tracker: Tracker) -> None:
    """Note the reader's audience. A change takes a stamp, which every cursor they hold is behind."""
    readers = Reader.objects.using(view.using)
    with tracker.writing():
        reader, _ = readers.get_or_create(
            model=label, key=view.reader, defaults={"audience": view.fingerprint, "position": 0}
        )
        if reader.audience != view.fingerprint:
            position = clocks.advance(tracker, label)
            readers.filter(pk=reader.pk).update(audience=view.fingerprint, position=position)


def _restart_clock(model: type[models.Model], tracker: Tracker) -> None:
    """Replace a clock that a flush took. Without triggers there is no feed to read."""
    layout = layout_of(model, tracker.connection)
    if layout is None or tracker.health(layout) is Health.MISSING:
        raise ImproperlyConfigured(
            f"Changes to {model._meta.label} are not tracked in database {tracker.connection.alias!r}. "
            "Run `manage.py makemigrations` and `manage.py migrate`."
        )
    clocks.start(tracker, layout.label, refuse_earlier=True)
