"""Reads one page of a collection's changes, within the size limits."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from django.db import models

from django_fieldspace import compat
from django_fieldspace.api.collection import Collection
from django_fieldspace.api.fastpath.presenter import PlanFetcher
from django_fieldspace.api.fastpath.printing import Printed
from django_fieldspace.api.filters import limiting_filters
from django_fieldspace.api.http.media import fit_within, sizes_of, total_size
from django_fieldspace.api.http.messages import Record
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Change, Feed
from django_fieldspace.feed.cursor import Cursor, Selection
from django_fieldspace.feed.head import Head
from django_fieldspace.query import expressions
from django_fieldspace.query.filters import for_tombstones
from django_fieldspace.query.keyset import Fetcher, Gone, Key, Walk
from django_fieldspace.query.parameters import Parameters

ResultT = TypeVar("ResultT")

#: Rows can hold more than their records show, so loading them is allowed this many times the limit.
LOADING_MARGIN = 2


@dataclass(frozen=True)
class Budget:
    """What a response can still take."""

    changes: int
    #: In bytes.
    size: int
    #: Whether it has no record yet. Its first is sent however large it is.
    is_empty: bool = True

    @classmethod
    def of(cls, changes: int) -> Budget:
        return cls(changes, get_settings().MAX_PAGE_BYTES)

    def after(self, page: ChangesPage) -> Budget:
        is_empty = self.is_empty and not page.records
        return Budget(self.changes - len(page.records), self.size - page.size, is_empty)

    @property
    def is_used_up(self) -> bool:
        return self.changes < 1 or self.size < 1


@dataclass(frozen=True)
class ChangesPage:
    records: Sequence[Record]
    #: The feed's cursor after them.
    cursor: Cursor
    has_more: bool
    #: In bytes.
    size: int


@dataclass(frozen=True)
class PreparedCollection:
    """All that reading a collection's changes needs. A stream keeps it after its request ends."""

    feed: Feed[Any]
    presenter: Presenter
    parameters: Parameters
    selection: Selection


def select_changes(collection: Collection, head: Head | None = None, after: int = 0) -> Selection:
    """Return the rows and tombstones that match the request's filters."""
    return _select(collection, collection.feed.rows(after, head))


def select_in_every_scope(collection: Collection) -> Selection:
    """Return ``select_changes()`` as it is before any audience narrows it."""
    return _select(collection, collection.feed.queryset)


def _select(collection: Collection, unfiltered: models.QuerySet[Any]) -> Selection:
    rows = collection.hooks.apply_filters(unfiltered, collection.filters).order_by()
    return Selection(
        rows,
        evicts=compat.conditions_of(rows) != compat.conditions_of(unfiltered),
        narrow_tombstones=functools.partial(for_tombstones, filters=collection.filters),
        skips_old_tombstones=True,
    )


def read_page(
    collection: PreparedCollection, cursor: Cursor, budget: Budget, head: Head
) -> ChangesPage:
    """Return the oldest changes between a cursor and a head, as many as the budget takes.

    Syncs and both kinds of stream read this way. Raises ``ResyncRequired``.
    """
    feed = collection.feed
    presenter = collection.presenter

    def read(limit: int) -> ChangesPage:
        if not limit:
            return ChangesPage([], cursor, has_more=True, size=0)
        # The least page is sent whatever its size, with any other change at its position.
        is_least = budget.is_empty and limit == 1
        selection = collection.selection
        if not is_least:
            selection = replace(selection, load=functools.partial(_load_changes, presenter))
        with limiting_filters(collection.parameters, feed.using):
            changes, reached, has_more = feed.read(cursor, limit, selection, head)
        records = present_changes(presenter, changes)
        return ChangesPage(records, reached, has_more, _size_of(records, budget, is_least))

    return shrinking(read, budget.changes)


def present_changes(presenter: Presenter, changes: Iterable[Change[Any]]) -> Sequence[Record]:
    return presenter.present([item.row or Gone(item.id, item.last_modified) for item in changes])


def _load_changes(
    presenter: Presenter, rows: models.QuerySet[Any], count: int
) -> list[Change[Any]]:
    """Fetch the oldest rows, in a form that only this presenter can show."""
    walk = Walk(rows.order_by("sync_position"))
    del walk.keys[1:]  # No two rows have one position, and the index has no more.
    presenter.prepare(walk)
    fetcher = FittingFetcher(walk.fetcher)
    found = fetcher.fetch(walk.rows, walk.keys, 0, count)
    return [Change(None, 0, fetcher.value(row, "sync_position"), row) for row in found]


# Size limits, for lists too: in memory as a page is fetched, and then on the wire


class TooLarge(Exception):
    def __init__(self, fitting: int) -> None:
        #: How many records to try with.
        self.fitting = fitting


def shrinking(read: Callable[[int], ResultT], limit: int) -> ResultT:
    """Call ``read`` with ever fewer records, until it does not raise ``TooLarge``."""
    while True:
        try:
            return read(limit)
        except TooLarge as excess:
            limit = min(excess.fitting, limit - 1)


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


def require_sendable(records: Sequence[Record]) -> None:
    """Raise ``TooLarge`` if the records are more than ``MAX_PAGE_BYTES``."""
    limit = get_settings().MAX_PAGE_BYTES
    _require_fit(_sizes(records, limit), limit)


def _size_of(records: Sequence[Record], budget: Budget, is_least: bool) -> int:
    """Return the records' bytes. Raise ``TooLarge`` if that is too many, and can be fewer."""
    if not isinstance(records, Printed):
        total = total_size(records, budget.size)
        if total <= budget.size:
            return total
    total = 0
    for count, size in enumerate(_sizes(records)):
        total += size
        if total > budget.size and not is_least:
            raise TooLarge(max(count, 1) if budget.is_empty else count)
    return total


def _sizes(records: Sequence[Record], limit: int = 0) -> Iterable[int]:
    """Return the bytes of each record. There may be none if together they cannot pass the limit."""
    if isinstance(records, Printed):
        return records.sizes(limit)
    if limit and fit_within(records, limit):
        return ()
    return sizes_of(records)


def _require_fit(measured: Iterable[int], most_bytes: int) -> None:
    fitting = expressions.how_many_fit(measured, most_bytes)
    if fitting is not None:
        raise TooLarge(fitting)
