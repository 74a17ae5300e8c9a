"""Reads a page of several collections, all from one snapshot of each database.

Each collection is read up to its head in that snapshot. So a page that reaches every head leaves
the client with that snapshot, whichever ones its earlier pages came from.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.filters import limiting_filters
from django_fieldspace.api.read.pages import (
    Budget,
    ChangesPage,
    PreparedCollection,
    read_page,
    select_changes,
)
from django_fieldspace.api.read.records import defer_edits
from django_fieldspace.api.sync.collections import SyncedCollection
from django_fieldspace.api.sync.cursors import Pace, write_cursor
from django_fieldspace.api.sync.query import SyncQuery
from django_fieldspace.backends import operations_for
from django_fieldspace.feed import Feed, ResyncRequired
from django_fieldspace.feed.activity import (
    ClockKey,
    Clocks,
    clock_key,
    has_moved_since,
    read_clocks,
)
from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.feed.head import ATTEMPTS, Head, peek_at_heads
from django_fieldspace.feed.primary import reading_primary

#: Each takes two of the 32,766 values that SQLite lets a statement have.
MOST_AUDIENCES = 15_000

Heads = dict[Feed[Any], Head]


@dataclass
class SyncPage:
    #: By name, for each subscription that has something to say.
    data: dict[str, dict[str, Any]] = field(default_factory=dict)
    cursors: dict[str, str] = field(default_factory=dict)
    has_more: bool = False
    #: At a checkpoint, how far each model has been read.
    clocks: Clocks | None = None

    @property
    def cursor(self) -> str:
        return write_cursor(self.cursors)


@reading_primary()
def read_changes(collections: Sequence[SyncedCollection], query: SyncQuery) -> SyncPage:
    """Return the next page of collections that have just been admitted."""
    kept = [item for item in collections if not item.is_wrapped]
    heads = heads_of([item.feed for item in kept])
    if len(kept) == len(collections):
        reached = {item: item.cursor_in(query.cursors) for item in kept}
        if all(is_current(item.feed, cursor, heads) for item, cursor in reached.items()):
            cursors = {item.key: str(cursor) for item, cursor in reached.items()}
            return SyncPage(cursors=cursors, clocks=_clocks_in(heads))
    unprepared = [item.feed for item in kept if item.feed not in heads]
    asked_at = None
    for attempt in range(ATTEMPTS + 1):  # The first may only learn what the wrapped ones need.
        for feed in unprepared:
            feed.head()  # This writes, which a snapshot must not.
        reader = SnapshotReader(query, asked_at if attempt > 1 else None)
        page = reader.read(collections)
        if not reader.unprepared:
            return page
        unprepared = reader.unprepared
        asked_at = reader.asked_at
    # The caller's access never held still. This page has the client ask again.
    known = {item.key: item.cursor_in(query.cursors) for item in collections}
    return SyncPage(cursors={key: at for key, at in known.items() if at}, has_more=True)


class SnapshotReader:
    """One attempt at a page. It visits each collection once.

    It asks for the caller's audiences inside the snapshot. If those keep changing, they are never
    the ones that have been noted. So given the clocks of an earlier attempt, it keeps that one's
    audiences, provided that nothing of theirs has been written since.
    """

    def __init__(self, query: SyncQuery, earlier: Clocks | None) -> None:
        self._query = query
        self._earlier = earlier
        self._pace = Pace.of(query.cursors)
        self._budget = Budget.of(self._pace.page_size(query.limit))
        self._page = SyncPage()
        self._heads: Heads = {}
        self._databases: set[str] = set()
        #: What the part that is being read has besides its changes.
        self._notes: dict[str, Any] = {}
        #: The subscription at which the page has ended early.
        self._stop: SyncedCollection | None = None
        #: The feeds that this snapshot cannot read. If there are any, the page is worthless.
        self.unprepared: list[Feed[Any]] = []
        #: If there are any, the clocks when the audiences were last asked for.
        self.asked_at = earlier

    def read(self, collections: Sequence[SyncedCollection]) -> SyncPage:
        self._databases = {item.database for item in collections}
        kept = [item for item in collections if not item.is_wrapped]
        page = self._page
        with ExitStack() as stack:
            snapshots = [operations_for(using).snapshot() for using in self._databases]
            are_isolated = [stack.enter_context(snapshot) for snapshot in snapshots]
            if not (all(are_isolated) and self._can_keep_audiences(collections)):
                self.asked_at = None
                for item in kept:
                    item.renew()
            self._heads = heads_of([item.feed for item in kept])
            for item in collections:
                self._notes = {"reset": False}
                records = item.visit(functools.partial(self._read_part, item))
                if records is not None and (records or self._notes["reset"]):
                    page.data[item.name] = {**self._notes, "changes": records}
            if self.unprepared:
                self.asked_at = self.asked_at or read_clocks(self._databases)
            if not all(are_isolated) and not page.has_more:
                page.has_more = heads_of(self._heads) != self._heads
        if self._stop:
            page.cursors |= self._next_pace(collections, self._stop).as_entry()
        if not page.has_more:
            page.clocks = _clocks_in(self._heads)
        return page

    def _can_keep_audiences(self, collections: Sequence[SyncedCollection]) -> bool:
        earlier = self._earlier
        if earlier is None or any(item.is_wrapped for item in collections):
            return False
        return not any(has_moved_since(item.feed.visibility, earlier) for item in collections)

    def _read_part(self, item: SyncedCollection, collection: Collection) -> ChangesPage | None:
        """Read one collection, unless it has nothing new or the page is full."""
        feed = item.feed
        if item.is_wrapped:
            self._heads |= heads_of([feed])
        if feed not in self._heads or feed.using not in self._databases:
            self.unprepared.append(feed)
        cursor = item.cursor_in(self._query.cursors)
        if cursor:
            self._page.cursors[item.key] = cursor
        if self.unprepared or self._page.has_more or is_current(feed, cursor, self._heads):
            return None
        page = None
        if not self._budget.is_used_up:
            page = self._read_from(collection, cursor, self._heads[feed])
            self._page.cursors[item.key] = str(page.cursor)
            self._budget = self._budget.after(page)
        if page is None or page.has_more:
            self._page.has_more = True
            self._stop = item
        return page

    def _read_from(self, collection: Collection, cursor: str | None, head: Head) -> ChangesPage:
        """Read the changes after a cursor, or from the start if there is no going on from it."""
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
        if page is None:
            page = read(feed.cursor())
            self._notes["reset"] = True
            if self._query.is_posted:
                self._notes["total"] = _total(collection, head, page)
        if deferred:
            deferred.note(page.records, polling=True)
        return page

    def _next_pace(self, collections: Sequence[SyncedCollection], stop: SyncedCollection) -> Pace:
        """Return the pace after a page that has ended at ``stop``."""
        pace = self._pace
        keys = [item.key for item in collections]
        head = self._heads[stop.feed].position
        if pace.key not in keys:
            return Pace(stop.key, head)
        furthest = keys.index(pace.key)
        cursor = self._query.cursors.get(pace.key)
        is_past_head = cursor is not None and Cursor.parse(cursor).position >= pace.head
        sizes = [len(self._page.data.get(item.name, {}).get("changes", ())) for item in collections]
        newer = sum(sizes[: furthest + is_past_head])
        setbacks = pace.setbacks + 1 if newer * 2 >= sum(sizes) else max(pace.setbacks - 1, 0)
        if keys.index(stop.key) > furthest:
            return Pace(stop.key, head, setbacks)
        return replace(pace, setbacks=setbacks)


def _total(collection: Collection, head: Head, first: ChangesPage) -> int:
    """Return how many records a collection has, given its first page."""
    if not first.has_more:
        return len(first.records)
    with limiting_filters(collection.parameters, collection.feed.using):
        return collection.matching(head).count()


def _clocks_in(heads: Heads) -> Clocks:
    clocks: dict[ClockKey, int] = {}
    for feed, head in heads.items():
        key = clock_key(feed.visibility)
        clocks[key] = min(head.clock, clocks.get(key, head.clock))
    return clocks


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
