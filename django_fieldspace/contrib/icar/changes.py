"""A page of a dataset's changes, drawn from the feeds of its backings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from django_fieldspace.contrib.icar.backings.base import Backing, Outgoing
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.datasets import Dataset
from django_fieldspace.contrib.icar.locations import Locations
from django_fieldspace.contrib.icar.resources import Entry
from django_fieldspace.contrib.icar.tokens import START, Token
from django_fieldspace.contrib.icar.versions import current_version, receipts_for
from django_fieldspace.feed import Feed, ResyncRequired
from django_fieldspace.tracking.layout import digest


@dataclass(frozen=True)
class Changes:
    entries: list[Entry]
    token: str
    #: The token could not be brought up to date, and this is the first page again.
    full_sync: bool


def read_changes(
    dataset: Dataset, locations: Locations, since: str = "", *, limit: int, versions: bool = False
) -> Changes:
    """The page is empty only when there is nothing more, since that is where clients stop."""
    reader = Reader(dataset, locations)
    view = digest(repr((dataset.epoch(), [item.name for item, _ in reader.feeds], locations and sorted(locations))), 16)
    start = (START,) * len(reader.feeds)
    token = Token.parse(since, dataset.name) if since else Token(dataset.name, view, start)
    full_sync = token.view != view or len(token.cursors) != len(start)
    while True:
        try:
            found, cursors = reader.read(start if full_sync else token.cursors, limit)
            break
        except ResyncRequired:  # A read from the start fails only if a reset commits during it.
            full_sync = True
    entries = _with_versions(found) if versions else [item.entry for item in found]
    return Changes(entries, str(Token(dataset.name, view, cursors)), full_sync)


class Reader:
    def __init__(self, dataset: Dataset, locations: Locations) -> None:
        self.feeds = [(item, item.feed(locations)) for item in dataset.backings if item.reaches(locations)]
        self.room = get_icar_settings().MAX_PAGE_BYTES

    def read(self, cursors: tuple[str, ...], limit: int) -> tuple[list[Outgoing], tuple[str, ...]]:
        """Backings take turns in their listed order, so animals can come before their events."""
        found: list[Outgoing] = []
        reached, full = [], False
        for (backing, feed), cursor in zip(self.feeds, cursors, strict=True):
            if not full:
                room = self.room - sum(item.size for item in found)
                more, cursor, has_more = self._next(backing, feed, cursor, limit - len(found), room)
                found += more
                full = has_more or len(found) >= limit
            elif cursor != START:
                feed.changes(cursor, limit=1)  # Learn of a full sync now, not after the other backings.
            reached.append(cursor)
        return found, tuple(reached)

    def _next(
        self, backing: Backing, feed: Feed[Any], cursor: str, limit: int, room: int
    ) -> tuple[list[Outgoing], str, bool]:
        while True:
            after = 0 if cursor == START else cursor
            page = feed.changes(after, limit=limit)
            found = backing.describe(feed, page.changes)
            if len(found) < len(page.changes):
                feed.changes(after, limit=1)  # Raises if that is because a purge took their tombstones.
            if (size := sum(item.size for item in found)) > room and len(found) > 1:
                limit = max(1, min(len(found) - 1, len(found) * room // max(size, 1)))
                continue
            found, cursor = self._without_replaced(found), page.cursor
            if found or not page.has_more:
                return found, cursor, page.has_more

    def _without_replaced(self, found: list[Outgoing]) -> list[Outgoing]:
        """A sourceId can outlive its row, under another type or source. Its new row is the news then."""
        if not (gone := {item.entry.source_id for item in found if item.entry.document is None}):
            return found
        back = {source_id for backing, feed in self.feeds for source_id in backing.visible(feed, gone)}
        return [item for item in found if item.entry.document is not None or item.entry.source_id not in back]


def _with_versions(found: list[Outgoing]) -> list[Entry]:
    receipts, entries = receipts_for([item.entry.source_id for item in found]), []
    for item in found:
        entry = item.entry
        version = current_version(receipts.get(entry.source_id), item.digest, item.stamp)
        entries.append(Entry(entry.source_id, entry.source, entry.type, entry.location, entry.document, None, version))
    return entries
