"""One model's changes, as one audience sees them."""

from __future__ import annotations

import heapq
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from operator import attrgetter
from typing import Any, Generic, TypeVar

from django.db import models
from django.db.models.lookups import LessThanOrEqual
from django.utils.functional import cached_property

from django_fieldspace.backends import comparison_of
from django_fieldspace.backends.transactions import settle_access_in_tests, stamp_now, tracker_for
from django_fieldspace.compat import database_of
from django_fieldspace.declarations import (
    id_field,
    id_of,
    is_private,
    is_soft,
    is_synced,
    label_of,
    with_id,
)
from django_fieldspace.feed.access_changes import AccessChange
from django_fieldspace.feed.audience import ALL_SCOPES, Audience, Visibility
from django_fieldspace.feed.cursor import (
    Cursor,
    Load,
    Narrow,
    ResyncRequired,
    Selection,
    Span,
    Unindexed,
    Window,
    between,
)
from django_fieldspace.feed.head import Head, ReaderState, note_progress, read_head
from django_fieldspace.feed.keys import RecordKey
from django_fieldspace.feed.page_bounds import PageBounds
from django_fieldspace.feed.primary import reading_primary
from django_fieldspace.feed.tombstones import (
    as_tombstones,
    live_rows,
    stored_tombstones,
    tombstones_of,
    visible_tombstones,
)
from django_fieldspace.models.deletion import batches
from django_fieldspace.models.fallback_values import tolerant
from django_fieldspace.models.managers import hides_deleted, narrows

ModelT = TypeVar("ModelT", bound=models.Model)


@dataclass(frozen=True)
class Change(Generic[ModelT]):
    """A record's latest state: its row, or None when it has left the audience."""

    id: Any
    last_modified: int
    position: int
    row: ModelT | None = None

    @property
    def deleted(self) -> bool:
        return self.row is None

    @classmethod
    def of(cls, row: Any) -> Change[Any]:
        return cls(id_of(row), row.last_modified, row.sync_position, row)


@dataclass(frozen=True)
class Page(Generic[ModelT]):
    changes: list[Change[ModelT]]
    #: Store this once the changes are applied, and pass it as ``after`` next time.
    cursor: str
    has_more: bool


class Feed(Generic[ModelT]):
    """The feed of a model, or of a queryset. Rows that the queryset leaves out come as deletions.

    Everything is read from the database that the model is written to: a lagging replica could show
    a head without the rows behind it.
    """

    def __init__(
        self, source: type[ModelT] | models.QuerySet[ModelT], audience: Audience | None = None
    ) -> None:
        given = source if isinstance(source, models.QuerySet) else source._default_manager.all()
        self.model: type[ModelT] = given.model
        name = self.model.__name__
        if not is_synced(self.model):
            raise TypeError(f"{name} has no feed: it does not inherit LastModifiedMixin.")
        if audience is None and is_private(self.model):
            raise TypeError(f"{name} is scoped: pass Audience([...]) or Audience(ALL_SCOPES).")
        self.given = given
        self.narrowed = narrows(given)
        self.using = database_of(given)
        self.visibility = Visibility(audience or Audience(ALL_SCOPES), self.model, self.using)
        settle_access_in_tests(self.model, self.using)

    def changes(self, after: str | int = 0, *, limit: int = 1000) -> Page[ModelT]:
        """Return the oldest changes after a cursor, a stamp, or 0 for the start.

        Each record comes once.

        A page passes ``limit`` only to keep together changes that have one position.

        Raises ``ResyncRequired`` when the changes since ``after`` are no longer all known.
        """
        if limit < 1:
            raise ValueError(f"limit must be at least 1, not {limit}.")
        cursor = self.cursor(after)
        head = self.head()
        # Unlike a stamp, it says whose it is. What the reader had in between does not matter then.
        is_own = isinstance(after, str) and cursor.audience == self.cursor().audience
        if is_own and not cursor.before_access_change:
            note_progress(self.visibility, head)
            head = head.held_by(ReaderState(seen=head.position))
        changes, reached, has_more = self.read(cursor, limit, head=head)
        return Page(changes, str(reached), has_more)

    # The rest is for this package's own adapters, and can change between releases.

    @cached_property
    def queryset(self) -> models.QuerySet[ModelT]:
        """The given rows that are live, in every scope."""
        rows = tolerant(self.given.using(self.using))
        if is_soft(self.model) and not hides_deleted(rows):
            return rows.filter(deleted=False)
        return rows

    def head(self) -> Head:
        return read_head(self.model, self.visibility)

    def cursor(self, after: str | int = 0) -> Cursor:
        """Return where this audience reads on from. Raise ``ResyncRequired`` if it cannot."""
        audience = self.visibility.in_cursor
        cursor = Cursor.parse(after) if isinstance(after, str) else Cursor(after, 0, audience)
        if cursor.audience != audience and not self.visibility.reader:
            raise ResyncRequired("access_changed")
        return cursor

    def is_current(self, cursor: Cursor, head: Head) -> bool:
        """Whether ``read()`` would find nothing, and give the same cursor back."""
        return cursor == self.cursor(head.position)

    @contextmanager
    def reading(self, head: Head, selection: Selection, span: Span) -> Iterator[Window]:
        """Yield the window of a span. Lists, polls and streams all fetch inside this block.

        Raises ``ResyncRequired``, before or after it, if a tombstone may have been missed.
        """
        head.require_reached(max(span.after, span.until or 0))
        head.require(span.trusted)
        note_progress(self.visibility, head)
        since = span.before_access_change or span.trusted
        if span.after and span.until and since < head.standing.joined:
            access = AccessChange(self.visibility, head.standing, since)
            access.require_unpurged(span.trusted)
            access.require_known(span.after)
            yield self._window_after_access_change(access, selection, head, span, span.until)
            access.require_known(span.after)
            access.require_unpurged(span.trusted)
            return
        narrow = PageBounds(self.visibility, head, span.after, span.until).narrow
        if span.until is None:
            yield Window(selection.rows, [], narrow)
        elif span.after >= span.until:
            yield Window(selection.rows.none(), [])
        else:
            rows = _within(selection, head, span.after, span.until)
            departures = self._selected_departures(selection, head, span, span.until)
            yield Window(rows, departures, narrow)
        if 0 < span.trusted < head.departed:
            # A purge may have committed since the first look.
            self.head().held_by(head.standing).require(span.trusted)

    @reading_primary()
    def read(
        self,
        cursor: Cursor,
        limit: int,
        selection: Selection | None = None,
        head: Head | None = None,
    ) -> tuple[list[Change[ModelT]], Cursor, bool]:
        """Return the oldest changes after a cursor, the next cursor, and whether there are more."""
        head = head or self.head()
        audience = self.visibility.in_cursor
        joined = head.standing.joined
        since = cursor.audience_position
        access_changed = 0 < since < joined
        if cursor.audience != audience:
            if since and not access_changed:
                raise ResyncRequired("access_changed")
            cursor = replace(cursor, filled=0)  # It counted the rows of another change.
        began = cursor.began if cursor.position else head.position
        trusted = max(cursor.position, began)
        span = Span(cursor.position, head.position, trusted, since, cursor.filled)
        selection = selection or Selection(self.rows(cursor.position, head))
        with self.reading(head, selection, span) as window:
            found, has_more = _first_page(window, limit, selection.load or _instances)
        last = found[-1].position if has_more else head.position
        reached = max(last, cursor.position)
        if began <= reached:
            began = 0
        if access_changed and last < joined:
            return found, Cursor(reached, began, audience, since, last), has_more
        return found, Cursor(reached, began, audience), has_more

    def rows(self, after: int = 0, head: Head | None = None) -> models.QuerySet[ModelT]:
        """Return the rows that the audience sees. ``after`` and ``head`` can make it cheaper."""
        may_have_gained = after < head.standing.joined if head else self.visibility.reader
        if may_have_gained:
            after = 0
        if head is None or head.shared:
            return self.queryset.filter(self.visibility.rows(after))
        return self.queryset.filter(self.visibility.scoped())

    def find(self, key: Any) -> ModelT | None:
        """Return the row with this key, if the audience sees it."""
        rows = self.queryset.filter(with_id(self.model, key)).order_by()
        if not self.visibility.principals:
            return next(iter(rows.filter(self.visibility.scoped())[:1]), None)
        return next(filter(self.visibility.reads, rows[:1]), None)

    def departures(
        self,
        after: int,
        until: int,
        kept: models.QuerySet[ModelT] | None = None,
        head: Head | None = None,
        narrow: Narrow = models.QuerySet.all,
        access: AccessChange | None = None,
    ) -> list[models.QuerySet[Any]]:
        """Return what the audience must drop: ``key``, ``last_modified`` and the position ``at``.

        A changed row in its scopes is dropped unless it is among ``kept``, by default ``rows()``. A
        ``head`` that is no older than ``until`` can show that there is nothing to look for.
        """
        excludes = kept is not None or self.narrowed
        if head and head.departed <= after and not excludes and not access:
            return []
        visible = access.tombstones() if access else visible_tombstones(self.model, self.visibility)
        tombstones = narrow(visible)
        if comparison_of(id_field(self.model), self.using):
            # Filters compare as the column does. Pages need an order that tells spellings apart.
            tombstones = tombstones.annotate(key=RecordKey(self.model, exact=True))
        found = [tombstones.annotate(at=models.F("position"))]
        if excludes:
            if kept is None:
                kept = self.queryset
            is_kept = models.Exists(kept.filter(pk=models.OuterRef("pk")))
            excluded = self._scope_rows(after).filter(~is_kept)
            found.append(narrow(as_tombstones(excluded)))
        return [between(departures, "at", after, until) for departures in found]

    def last_stamps(self, keys: Collection[Any]) -> dict[Any, int]:
        """Return the stamp of each record's last row or tombstone that the audience sees."""
        stamp_now(self.using)
        news: list[tuple[int, Any, int]] = []
        for batch in batches(keys):
            rows = tolerant(live_rows(self.model, self.using)).filter(
                with_id(self.model, batch, "in")
            )
            for row in filter(self.visibility.reads, rows):
                news.append((row.sync_position, id_of(row), row.last_modified))
            gone = tombstones_of(self.model, batch, self.using).filter(self.visibility.tombstones())
            news += gone.values_list("position", "key", "last_modified")
        return {key: stamp for _, key, stamp in sorted(news)}

    def changed_before_own_writes(self, after: int) -> bool:
        """Whether the audience saw a change after a head, before this transaction's stamps."""
        until = tracker_for(self.using).head_before_stamping(label_of(self.model))
        if until is None or until <= after:
            return False
        if between(self._scope_rows(after), "sync_position", after, until).exists():
            return True
        tombstones = stored_tombstones(self.model, self.using).filter(self.visibility.tombstones())
        return between(tombstones, "position", after, until).exists()

    def _scope_rows(self, after: int) -> models.QuerySet[Any]:
        return live_rows(self.model, self.using).filter(self.visibility.rows(after))

    def _window_after_access_change(
        self, access: AccessChange, selection: Selection, head: Head, span: Span, until: int
    ) -> Window:
        """Return the usual window, with the older rows that a change of access gave and took."""
        gained = access.gained_rows()
        if gained is None:
            rows = _within(selection, head, span.after, until)
        else:
            unsent = gained & models.Q(sync_position__gt=span.filled)
            wanted = unsent | models.Q(sync_position__gt=span.after)
            # The lower bound is implied, but only this way can an index begin there.
            earliest = min(span.filled, span.after)
            rows = between(selection.rows, "sync_position", earliest, until).filter(wanted)
        if selection.narrow_tombstones is None:
            return Window(rows, [])
        tombstones, *excluded = self._selected_departures(selection, head, span, until, access)
        lost = selection.narrow_tombstones(access.lost_rows(span.after))
        # A page token has a place for each list, so the lost rows always come third.
        excluded = excluded or [tombstones.none()]
        return Window(rows, [tombstones, *excluded, between(lost, "at", span.filled, until)])

    def _selected_departures(
        self,
        selection: Selection,
        head: Head,
        span: Span,
        until: int,
        access: AccessChange | None = None,
    ) -> list[models.QuerySet[Any]]:
        if selection.narrow_tombstones is None:
            return []
        after = span.trusted if selection.skips_old_tombstones else span.after
        kept = selection.rows if selection.evicts else None
        return self.departures(after, until, kept, head, selection.narrow_tombstones, access)


def _within(selection: Selection, head: Head, after: int, until: int) -> models.QuerySet[Any]:
    """Return the rows in a span, bounded on the column whose index gives their order, if any."""
    if selection.by_position:
        return between(selection.rows, "sync_position", after, until)
    if after:
        return between(selection.rows, head.position_column(after), after, until)
    # This bound leaves out next to nothing, and the index of positions would not give the order.
    bound = models.Value(until, models.BigIntegerField())
    return selection.rows.filter(LessThanOrEqual(Unindexed("sync_position"), bound))


def _first_page(window: Window, limit: int, load: Load) -> tuple[list[Change[Any]], bool]:
    """Return the oldest changes, and whether there are more.

    A row whose key changes can share its position with the old key's tombstone. A cursor cannot
    point between the two, so a page ends before both, or else after both.
    """
    count = limit
    while True:
        found = _oldest(window, count + 1, load)
        if len(found) <= count:
            return found, False
        whole = [change for change in found if change.position < found[count].position]
        if whole:
            return whole, True
        count += 1


def _instances(rows: models.QuerySet[Any], count: int) -> list[Change[Any]]:
    return [Change.of(row) for row in rows.order_by("sync_position")[:count]]


def _oldest(window: Window, count: int, load: Load) -> list[Change[Any]]:
    narrow = window.narrow_to_page
    near = narrow(window.rows, "sync_position", False, None, count) if narrow else None
    written = [] if near is None else load(near, count)
    if len(written) < count:
        written = load(window.rows, count)
    lists: list[list[Change[Any]]] = [written]
    for departures in window.departures:
        gone = departures.order_by("at").values_list("key", "last_modified", "at")[:count]
        lists.append([Change(*values) for values in gone])
    return list(islice(heapq.merge(*lists, key=attrgetter("position")), count))
