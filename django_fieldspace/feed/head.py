"""How far an audience's feed goes, and how far back it can be followed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db import OperationalError, models

from django_fieldspace.declarations import label_of
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.feed.cursor import ResyncRequired
from django_fieldspace.feed.head_sql import head_statement, nth_newest_statement
from django_fieldspace.feed.readers import remember
from django_fieldspace.tracking import clocks
from django_fieldspace.tracking.backends.base import Health, Tracker
from django_fieldspace.tracking.layout import layout_of
from django_fieldspace.tracking.transactions import tracker_for

ATTEMPTS = 5


@dataclass(frozen=True)
class Standing:
    """What the feed remembers of a reader."""

    reader: str | None = None
    #: Where their audience last changed. An earlier cursor was issued to another.
    joined: int = 0
    #: The newest head that they were given.
    seen: int = field(default=0, compare=False)
    #: How far an open stream has itself read for them, with the audience that they had before.
    streamed: int = 0


@dataclass(frozen=True)
class Head:
    #: The newest change that the audience can see.
    position: int
    #: The oldest cursor accepted, by each reason to refuse an older one.
    limits: dict[str, int]
    #: The model's last stamp, whoever sees it. It is no part of what the audience may learn.
    clock: int = field(compare=False)
    #: Whether any row is shared with the audience.
    shared: bool = False
    #: The position of its newest tombstone.
    departed: int = 0
    diverged: int = 0
    #: The model's first stamp.
    origin: int = 0
    standing: Standing = Standing()

    def held_by(self, standing: Standing) -> Head:
        """The head of an audience, as one of its readers has it."""
        return replace(self, position=max(self.position, standing.joined), standing=standing)

    def position_column(self, after: int) -> str:
        """The stamp, if it can stand for the position from here on.

        One index then both filters and sorts.
        """
        return "last_modified" if self.diverged <= after else "sync_position"

    def require_reached(self, position: int) -> None:
        """A failover can lose commits that a client has seen. Their stamps would come again."""
        if position > self.clock:
            raise ResyncRequired("ahead")

    def require(self, cursor: int) -> None:
        """For a cursor of an earlier audience, ``Feed.reading()`` has the last word."""
        self.require_reached(cursor)
        for reason, oldest in self.limits.items():
            if reason == "purged" and cursor < self.standing.joined:
                continue
            if 0 < cursor < oldest:
                raise ResyncRequired(reason)


def read_head(model: type[models.Model], visibility: Visibility) -> Head:
    tracker = tracker_for(visibility.using)
    tracker.stamp_open_transaction()
    sql, values = head_statement(visibility)
    for _ in range(ATTEMPTS):
        rows = tracker.fetch_often(sql, values)
        if not rows:
            _restart_clock(model, tracker)
            continue
        head = _noted_head(rows, visibility)
        if head:
            return head
        remember(visibility)
    raise OperationalError(
        f"The scopes of one reader of {label_of(model)} keep changing between requests."
    )


def peek_at_heads(visibilities: Sequence[Visibility]) -> list[Head | None]:
    """The heads of several feeds of one database, in one statement that writes nothing.

    None stands for a head that ``read_head()`` has yet to prepare.
    """
    tracker = tracker_for(visibilities[0].using)
    tracker.stamp_open_transaction()
    parts = []
    values: list[object] = []
    for number, visibility in enumerate(visibilities):
        sql, own_values = head_statement(visibility)
        parts.append(f"SELECT {number}, * FROM ({sql}) AS head")
        values += own_values
    found: list[list[tuple[Any, ...]]] = [[] for _ in visibilities]
    for row in tracker.fetch_often("\nUNION ALL ".join(parts), values):
        found[row[0]].append(row[1:])
    pairs = zip(found, visibilities, strict=True)
    return [_noted_head(rows, visibility) if rows else None for rows, visibility in pairs]


def position_before_newest(visibility: Visibility, count: int) -> int:
    """A position that at least so many of a restricted audience's rows are after, or else 0."""
    rows = tracker_for(visibility.using).fetch_often(*nth_newest_statement(visibility, count))
    return int(max((position - 1 for row in rows for position in row if position), default=0))


def _noted_head(rows: list[tuple[Any, ...]], visibility: Visibility) -> Head | None:
    """From the rows of ``head_statement()``. None if the reader's audience has yet to be noted."""
    if not visibility.reader:
        return _head_of(rows)
    if not rows[0][-1]:
        return None
    joined, seen, fingerprint = rows[0][-1].split()
    standing = Standing(visibility.reader, int(joined), int(seen))
    if fingerprint != visibility.fingerprint or standing.seen < standing.joined:
        return None
    return _head_of(rows).held_by(standing)


def _head_of(rows: list[tuple[Any, ...]]) -> Head:
    """There is a row of marks for each scope and principal."""
    *columns, _reader = zip(*rows, strict=True)
    newest = [max(filter(None, column), default=0) for column in columns]
    clock, origin, floor, diverged, purged, departed, granted, written = newest
    limits = {"reset": floor, "purged": purged}
    position = max(origin, departed, granted, written, *limits.values())
    return Head(position, limits, clock, granted > 0, departed, diverged, origin)


def _restart_clock(model: type[models.Model], tracker: Tracker) -> None:
    """Replace a clock that a flush took. Without triggers there is no feed to read."""
    layout = layout_of(model, tracker.connection)
    if layout is None or tracker.health(layout) is Health.MISSING:
        alias = tracker.connection.alias
        raise ImproperlyConfigured(
            f"Changes to {model._meta.label} are not tracked in database {alias!r}. "
            "Run `manage.py makemigrations` and `manage.py migrate`."
        )
    clocks.start(tracker, layout.label, refuse_earlier=True)
