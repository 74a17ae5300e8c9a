"""One collection's part of a sync's page."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from django_fieldspace import compat
from django_fieldspace.api import edits
from django_fieldspace.api.collection import Collection
from django_fieldspace.api.fastpath.printing import Printed
from django_fieldspace.api.http.replies import Record
from django_fieldspace.api.http.weights import total_weight
from django_fieldspace.api.query_time import limiting_filters
from django_fieldspace.api.read import fitting
from django_fieldspace.api.read.changes import load_changes
from django_fieldspace.api.sync.query import IN_ORDER
from django_fieldspace.feed import ResyncRequired
from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.feed.head import Head
from django_fieldspace.feed.windows import Selection
from django_fieldspace.query.conditions import for_tombstones
from django_fieldspace.query.parameters import QueryError
from django_fieldspace.query.walk import Gone


@dataclass(frozen=True)
class Room:
    """What a response can still take."""

    changes: int
    size: int
    #: A response's first record is sent however large it is.
    is_empty: bool = True

    def after(self, page: Page) -> Room:
        is_empty = self.is_empty and not page.records
        return Room(self.changes - len(page.records), self.size - page.size, is_empty)

    @property
    def is_used_up(self) -> bool:
        return self.changes < 1 or self.size < 1


@dataclass(frozen=True)
class Page:
    records: Sequence[Record]
    #: The feed's cursor after them.
    place: str
    has_more: bool
    #: Whether they are the start of the collection, and so replace all that the client has.
    reset: bool
    #: In bytes.
    size: int


def read_page(collection: Collection, place: str | None, head: Head, room: Room) -> Page:
    """The changes after a place, or from the start if there is no going on from it."""
    if collection.filters.since is not None:
        raise QueryError("gt_last_modified", f"{IN_ORDER} Leave it out.")
    reader = PageReader(collection, head, room)
    if place is not None:
        with suppress(ResyncRequired):
            return reader.read(collection.feed.cursor(place), reset=False)
    return reader.read(collection.feed.cursor(), reset=True)


class PageReader:
    def __init__(self, collection: Collection, head: Head, room: Room) -> None:
        self._collection = collection
        self._head = head
        self._room = room
        self._presenter = collection.page_presenter()
        self._unfinished = edits.postpone(collection.request, self._presenter)

    def read(self, cursor: Cursor, *, reset: bool) -> Page:
        selection = self._selection(cursor.position)
        limit = self._room.changes
        while limit:
            try:
                return self._read(cursor, limit, selection, reset)
            except fitting.TooLarge as excess:
                limit = min(excess.fitting, limit - 1)
        return Page([], str(cursor), has_more=True, reset=reset, size=0)

    def _selection(self, after: int) -> Selection:
        rows = self._collection.matching(self._head, after).order_by()
        unfiltered = self._collection.feed.rows(after, self._head)
        return Selection(
            rows,
            evicts=compat.conditions_of(rows) != compat.conditions_of(unfiltered),
            narrow_tombstones=functools.partial(for_tombstones, filters=self._collection.filters),
            skips_old_tombstones=True,
            load=functools.partial(load_changes, self._presenter),
        )

    def _read(self, cursor: Cursor, limit: int, selection: Selection, reset: bool) -> Page:
        feed = self._collection.feed
        with limiting_filters(self._collection.parameters, feed.using):
            changes, reached, has_more = feed.read(cursor, limit, selection, self._head)
        items = [change.row or Gone(change.id, change.last_modified) for change in changes]
        records = self._presenter.present(items)
        size = self._size_of(records, limit)
        if self._unfinished:
            self._unfinished.note(records, polling=True)
        return Page(records, str(reached), has_more, reset, size)

    def _size_of(self, records: Sequence[Record], limit: int) -> int:
        """Raises ``TooLarge``, unless the response would then have nothing at all."""
        room = self._room
        if not isinstance(records, Printed):
            total = total_weight(records, room.size)
            if total <= room.size:
                return total
        is_least = room.is_empty and limit == 1
        size = 0
        for count, weight in enumerate(fitting.weights(records)):
            size += weight
            if size > room.size and not is_least:
                raise fitting.TooLarge(max(count, 1) if room.is_empty else count)
        return size
