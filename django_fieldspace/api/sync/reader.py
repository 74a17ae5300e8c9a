"""Reads a page of several collections, all from one snapshot of each database.

Each collection is read up to its head in that snapshot. So a page that reaches every head leaves
the client with that snapshot, whichever ones its earlier pages came from.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

from django.db import OperationalError

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.read.pages import (
    Budget,
    ChangesPage,
    PreparedCollection,
    read_page,
    select_changes,
)
from django_fieldspace.api.read.records import defer_edits
from django_fieldspace.api.sync.collections import SyncedCollection
from django_fieldspace.api.sync.query import IN_ORDER, Cursors, write_cursor
from django_fieldspace.backends import operations_for
from django_fieldspace.feed import Feed, ResyncRequired
from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.feed.head import ATTEMPTS, Head, peek_at_heads
from django_fieldspace.feed.primary import reading_primary
from django_fieldspace.query.parameters import QueryError

#: Each takes two of the 32,766 values that SQLite lets a statement have.
MOST_AUDIENCES = 15_000

Heads = dict[Feed[Any], Head]


@dataclass
class SyncPage:
    #: By name, for each collection that has something to say.
    data: dict[str, dict[str, Any]] = field(default_factory=dict)
    cursors: dict[str, str] = field(default_factory=dict)
    has_more: bool = False

    @property
    def cursor(self) -> str:
        return write_cursor(self.cursors)


@reading_primary()
def read_changes(collections: Sequence[SyncedCollection], cursors: Cursors, limit: int) -> SyncPage:
    """Return the next page of collections that have just been admitted."""
    kept = [item for item in collections if not item.is_wrapped]
    heads = heads_of([item.feed for item in kept])
    if len(kept) == len(collections):
        reached = {item: item.cursor_in(cursors) for item in kept}
        if all(is_current(item.feed, cursor, heads) for item, cursor in reached.items()):
            return SyncPage(cursors={item.key: str(cursor) for item, cursor in reached.items()})
    unprepared = [item.feed for item in kept if item.feed not in heads]
    for _ in range(ATTEMPTS + 1):  # The first may only learn what the wrapped ones need.
        for feed in unprepared:
            feed.head()  # This writes, which a snapshot must not.
        reader = SnapshotReader(cursors, Budget.of(limit))
        page = reader.read(collections)
        if not reader.unprepared:
            return page
        unprepared = reader.unprepared
    raise OperationalError("The scopes of one reader keep changing between requests.")


class SnapshotReader:
    """One attempt at a page. It visits each collection once."""

    def __init__(self, cursors: Cursors, budget: Budget) -> None:
        self._cursors = cursors
        self._budget = budget
        self._page = SyncPage()
        self._heads: Heads = {}
        self._databases: set[str] = set()
        self._is_reset = False
        #: The feeds that this snapshot cannot read. If there are any, the page is worthless.
        self.unprepared: list[Feed[Any]] = []

    def read(self, collections: Sequence[SyncedCollection]) -> SyncPage:
        self._databases = {item.database for item in collections}
        kept = [item for item in collections if not item.is_wrapped]
        with ExitStack() as stack:
            snapshots = [operations_for(using).snapshot() for using in self._databases]
            are_isolated = [stack.enter_context(snapshot) for snapshot in snapshots]
            for item in kept:  # What the caller may see is part of the snapshot.
                item.renew()
            self._heads = heads_of([item.feed for item in kept])
            for item in collections:
                records = item.visit(functools.partial(self._read_part, item))
                if records is not None and (records or self._is_reset):
                    self._page.data[item.name] = {"reset": self._is_reset, "changes": records}
            if not all(are_isolated) and not self._page.has_more:
                self._page.has_more = heads_of(self._heads) != self._heads
        return self._page

    def _read_part(self, item: SyncedCollection, collection: Collection) -> ChangesPage | None:
        """Read one collection, unless it has nothing new or the page is full."""
        feed = item.feed
        if item.is_wrapped:
            self._heads |= heads_of([feed])
        if feed not in self._heads or feed.using not in self._databases:
            self.unprepared.append(feed)
        cursor = item.cursor_in(self._cursors)
        if cursor:
            self._page.cursors[item.key] = cursor
        if self.unprepared or self._page.has_more or is_current(feed, cursor, self._heads):
            return None
        if self._budget.is_used_up:
            self._page.has_more = True
            return None
        page = self._read_from(collection, cursor, self._heads[feed])
        self._page.cursors[item.key] = str(page.cursor)
        self._page.has_more = page.has_more
        self._budget = self._budget.after(page)
        return page

    def _read_from(self, collection: Collection, cursor: str | None, head: Head) -> ChangesPage:
        """Read the changes after a cursor, or from the start if there is no going on from it."""
        if collection.filters.since is not None:
            raise QueryError("gt_last_modified", f"{IN_ORDER} Leave it out.")
        feed = collection.feed
        presenter = collection.page_presenter()
        deferred = defer_edits(collection.request, presenter)

        def read(start: Cursor) -> ChangesPage:
            selection = select_changes(collection, head, start.position)
            prepared = PreparedCollection(feed, presenter, collection.parameters, selection)
            return read_page(prepared, start, self._budget, head)

        page = None
        if cursor is not None:
            with suppress(ResyncRequired):
                page = read(feed.cursor(cursor))
        self._is_reset = page is None
        page = page or read(feed.cursor())
        if deferred:
            deferred.note(page.records, polling=True)
        return page


# Whether feeds have moved


def heads_of(feeds: Iterable[Feed[Any]]) -> Heads:
    """Read heads with one statement for each database. One that needs a write first is left out."""
    heads: Heads = {}
    for group in _groups(feeds):
        found = peek_at_heads([feed.visibility for feed in group])
        heads |= {feed: head for feed, head in zip(group, found, strict=True) if head}
    return heads


def is_current(feed: Feed[Any], cursor: str | None, heads: Heads) -> bool:
    if cursor is None or feed not in heads:
        return False
    try:
        return feed.is_current(feed.cursor(cursor), heads[feed])
    except ResyncRequired:
        return False


def are_current(cursors: Mapping[Feed[Any], str | None]) -> bool:
    heads = heads_of(cursors)
    return all(is_current(feed, cursor, heads) for feed, cursor in cursors.items())


def _groups(feeds: Iterable[Feed[Any]]) -> Iterator[list[Feed[Any]]]:
    """Yield the feeds in groups that one statement can ask about."""
    groups: dict[str, list[Feed[Any]]] = defaultdict(list)
    sizes: dict[str, int] = defaultdict(int)
    for feed in feeds:
        size = len(feed.visibility.audiences or ())
        if sizes[feed.using] + size > MOST_AUDIENCES and feed.using in groups:
            yield groups.pop(feed.using)
            del sizes[feed.using]
        groups[feed.using].append(feed)
        sizes[feed.using] += size
    yield from groups.values()
