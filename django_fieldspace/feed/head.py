"""Reads how far an audience's feed goes, and how far back it can be followed."""

from __future__ import annotations

import functools
import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db import DatabaseError, OperationalError, connections, models

from django_fieldspace.backends import features_for
from django_fieldspace.backends.base import Health, Tracker
from django_fieldspace.backends.layout import SCOPE_AUDIENCE, layout_of
from django_fieldspace.backends.sql import literal, quote
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.compat import is_in_test_case
from django_fieldspace.declarations import field_with_role, label_of, value_field
from django_fieldspace.feed.audience import Visibility, held_column
from django_fieldspace.feed.cursor import ResyncRequired
from django_fieldspace.feed.readers import remember
from django_fieldspace.tracking import clocks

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
NEWEST_BY_COLLATION = """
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

UNSEEN_READER = "model = %s AND key = %s AND position = %s AND seen < %s"
# A change of audience sets ``seen`` to its own position, so a later one is left alone.
UNSEEN_READERS = "model = %s AND seen < %s AND position <= seen AND key IN ({keys})"

ATTEMPTS = 5

logger = logging.getLogger("django_fieldspace")


@dataclass(frozen=True)
class ReaderState:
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
    standing: ReaderState = ReaderState()

    def held_by(self, standing: ReaderState) -> Head:
        """Return the head of an audience, as one of its readers has it."""
        return replace(self, position=max(self.position, standing.joined), standing=standing)

    def position_column(self, after: int) -> str:
        """Return the stamp, if it can stand for the position from here on.

        One index then both filters and sorts.
        """
        return "last_modified" if self.diverged <= after else "sync_position"

    def require_reached(self, position: int) -> None:
        """Raise ``ResyncRequired`` for a position beyond the clock.

        A failover can lose commits that a client has seen. Their stamps would come again.
        """
        if position > self.clock:
            raise ResyncRequired("ahead")

    def require(self, cursor: int) -> None:
        """Raise ``ResyncRequired`` if the cursor cannot be brought up to date.

        For a cursor of an earlier audience, ``Feed.reading()`` has the last word.
        """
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
    for attempt in range(ATTEMPTS):
        with ExitStack() as stack:
            if attempt > 1:  # The reader's other requests keep noting other audiences.
                stack.enter_context(tracker.writing())
                remember(visibility)
            rows = tracker.fetch_often(sql, values)
        if not rows:
            _restart_clock(model, tracker)
            continue
        head = _noted_head(rows, visibility)
        if head:
            return head
        if not attempt:
            remember(visibility)
    raise OperationalError(
        f"The scopes of one reader of {label_of(model)} keep changing between requests."
    )


def peek_at_heads(visibilities: Sequence[Visibility]) -> list[Head | None]:
    """Return the heads of several feeds of one database, in one statement that writes nothing.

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


def _noted_head(rows: list[tuple[Any, ...]], visibility: Visibility) -> Head | None:
    """Return the head in a statement's rows, or None if the reader's audience is not noted."""
    if not visibility.reader:
        return _head_of(rows)
    if not rows[0][-1]:
        return None
    joined, seen, fingerprint = rows[0][-1].split()
    standing = ReaderState(visibility.reader, int(joined), int(seen))
    if fingerprint != visibility.fingerprint or standing.seen < standing.joined:
        return None
    return _head_of(rows).held_by(standing)


def _head_of(rows: list[tuple[Any, ...]]) -> Head:
    """Return the newest of each mark. There is a row for each scope and principal."""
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


def note_progress(visibility: Visibility, head: Head) -> None:
    """Note how far a reader has read, which is as far as they are known to have had their audience.

    A cursor cannot say that, because a client can make one up. The note is never waited for:
    without it, the loss of a scope is a resync in place of tombstones.
    """
    standing = head.standing
    if not (visibility.reader and visibility.has_history) or head.position <= standing.seen:
        return
    tracker = tracker_for(visibility.using)
    connection = tracker.connection
    label = label_of(visibility.model)
    values = [head.position, label, visibility.reader, standing.joined, head.position]
    note = functools.partial(_note, tracker, UNSEEN_READER, values)
    if connection.get_autocommit() or is_in_test_case(connection):
        note()
    elif connection.in_atomic_block:
        connection.on_commit(note)


def note_streamed(readers: Sequence[Visibility], until: int) -> None:
    """Note that readers of one model still had their audiences at a position, in one statement."""
    first = readers[0]
    chosen = UNSEEN_READERS.format(keys=", ".join(["%s"] * len(readers)))
    values = [until, label_of(first.model), until, *(visibility.reader for visibility in readers)]
    _note(tracker_for(first.using), chosen, values)


def _note(tracker: Tracker, chosen: str, values: Sequence[object]) -> None:
    try:
        tracker.note_seen(chosen, values)
    except DatabaseError as error:
        logger.debug("How far a reader has read was not noted: %s", error)


# The statement


def head_statement(visibility: Visibility) -> tuple[str, list[object]]:
    """Return the SQL that reads a head, and its values."""
    label = literal(label_of(visibility.model))
    values: list[object] = [visibility.reader] if visibility.reader else []
    values += member_values(visibility)
    sql = HEAD.format(
        label=label,
        members=members_sql(visibility),
        purged=_newest(visibility, "fieldspace_horizon"),
        departed=_newest(visibility, "fieldspace_tombstone"),
        granted=GRANTED.format(label=label) if visibility.granted else "0",
        written=_written(visibility),
        reader=READER.format(label=label) if visibility.reader else "NULL",
    )
    return sql, values


def member_values(visibility: Visibility) -> list[object]:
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
    return NEWEST_BY_COLLATION.format(
        length=length, prefix=literal(SCOPE_AUDIENCE), scope=scope, **names
    )


def members_sql(visibility: Visibility) -> str:
    """Return a row of placeholders for each scope and principal."""
    connection = connections[visibility.using]
    scope = "%s"
    if features_for(connection).needs_typed_parameters:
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


def row_names(model: type[models.Model]) -> dict[str, str]:
    """Return the parts of a statement about the model's live rows, which are named ``held``."""
    deleted = field_with_role(model, "deleted")
    return {
        "table": quote(model._meta.db_table),
        "position": held_column(field_with_role(model, "position")),
        "live": f"NOT {held_column(deleted)}" if deleted else "TRUE",
    }


def _written(visibility: Visibility) -> str:
    """Return SQL for the position of a scope's newest live row."""
    names = row_names(visibility.model) | {"after": AFTER}
    if visibility.values is None:
        return WRITTEN.format(**names)
    if visibility.field is None:
        return "0"
    return WRITTEN_IN_SCOPE.format(scope=held_column(visibility.field), **names)
