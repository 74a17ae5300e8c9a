"""Reads one page of a collection's changes, within the size limits."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from django.db import models

from django_fieldspace import compat
from django_fieldspace.api.collection import Collection
from django_fieldspace.api.fastpath.fetching import PlanFetcher
from django_fieldspace.api.fastpath.printing import Printed
from django_fieldspace.api.filters import limiting_filters
from django_fieldspace.api.http.media import are_within, total_weight, weights_of
from django_fieldspace.api.http.messages import Record
from django_fieldspace.api.read import edits
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Change, ResyncRequired
from django_fieldspace.feed.cursor import Cursor, Selection
from django_fieldspace.feed.head import Head
from django_fieldspace.query import expressions
from django_fieldspace.query.filters import for_tombstones
from django_fieldspace.query.keyset import Fetcher, Gone, Key, Walk
from django_fieldspace.query.parameters import QueryError

# Keeps a page within ``MAX_PAGE_BYTES``: in memory as it is fetched, and then on the wire.

#: Rows can hold more than their records show, so loading them is allowed this many times the limit.
LOADING_MARGIN = 2
IN_ORDER = "a sync sends all changes after its cursor, in the order that they were made."


class TooLarge(Exception):
    def __init__(self, fitting: int) -> None:
        #: How many records to try with.
        self.fitting = fitting


class FittingFetcher:
    """Raises ``TooLarge`` in place of loading too much."""

    def __init__(self, fetcher: Fetcher) -> None:
        self.fetcher = fetcher
        self.value = fetcher.value

    def fetch(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int
    ) -> list[Any]:
        fields = expressions.loaded_large_fields(rows)
        if isinstance(self.fetcher, PlanFetcher):
            most_each = most_loaded_bytes() // count
            found = self.fetcher.fetch_if_small(rows, keys, offset, count, most_each)
            if found is not None:
                return found
            fields = self.fetcher.plan.large_fields
        if fields:
            ordered = rows.order_by(*(key.order_by() for key in keys))
            # The last row is fetched only to see whether there are more.
            measured = expressions.sizes_of(ordered, fields, slice(offset, offset + count - 1))
            _require_fit(measured, most_loaded_bytes())
        return self.fetcher.fetch(rows, keys, offset, count)


def how_many_to_load(ordered: models.QuerySet[Any], wanted: int) -> int:
    return expressions.rows_that_fit(ordered, wanted, most_loaded_bytes())


def most_loaded_bytes() -> int:
    return get_settings().MAX_PAGE_BYTES * LOADING_MARGIN


def sendable(records: Sequence[Record]) -> Sequence[Record]:
    limit = get_settings().MAX_PAGE_BYTES
    _require_fit(weights(records, limit), limit)
    return records


def weights(records: Sequence[Record], limit: int = 0) -> Iterable[int]:
    """The bytes of each. There may be none if together they cannot pass the limit."""
    if isinstance(records, Printed):
        return records.weights(limit)
    if limit and are_within(records, limit):
        return ()
    return weights_of(records)


def _require_fit(measured: Iterable[int], most_bytes: int) -> None:
    fitting = expressions.how_many_fit(measured, most_bytes)
    if fitting is not None:
        raise TooLarge(fitting)


# Fetches a feed's rows for a stream or a sync, in the way that a list fetches its page.


def load_changes(presenter: Presenter, rows: models.QuerySet[Any], count: int) -> list[Change[Any]]:
    """The oldest rows, in a form that only this presenter can show. Can raise ``TooLarge``."""
    walk = Walk(rows.order_by("sync_position"))
    del walk.keys[1:]  # No two rows have one position, and the index has no more.
    presenter.prepare(walk)
    fetcher = FittingFetcher(walk.fetcher)
    found = fetcher.fetch(walk.rows, walk.keys, 0, count)
    return [Change(None, 0, fetcher.value(row, "sync_position"), row) for row in found]


# One collection's part of a sync's page.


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
            except TooLarge as excess:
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
        for count, weight in enumerate(weights(records)):
            size += weight
            if size > room.size and not is_least:
                raise TooLarge(max(count, 1) if room.is_empty else count)
        return size
