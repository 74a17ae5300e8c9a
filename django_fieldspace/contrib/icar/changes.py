"""A page of a dataset's changes, and the token that continues it."""

from __future__ import annotations

import base64
from dataclasses import dataclass, replace
from typing import Any

from django.db import models

from django_fieldspace.contrib.icar.backings.base import Backing, Outgoing
from django_fieldspace.contrib.icar.conf import get_icar_settings
from django_fieldspace.contrib.icar.datasets import Dataset
from django_fieldspace.contrib.icar.resources import Entry, Locations, current_version, receipts_for
from django_fieldspace.crypto import digest
from django_fieldspace.feed import Feed, ResyncRequired
from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.query.expressions import rows_that_fit

# Continuation tokens: a cursor for each backing of a dataset, in base64.

#: The cursor of a backing that has not been read yet.
START = "0"


class GarbledToken(ValueError):
    pass


@dataclass(frozen=True)
class Token:
    dataset: str
    #: Stands for the dataset's epoch and backings, and the client or its locations.
    fingerprint: str
    cursors: tuple[str, ...]

    def __str__(self) -> str:
        text = " ".join((self.dataset, self.fingerprint, *self.cursors))
        checked = f"{digest(text, 8)} {text}"
        # Whole groups of three ASCII characters, less ">", "?" and "~", become letters and digits.
        padding = " " * (-len(checked) % 3)
        return base64.b64encode((checked + padding).encode()).decode()

    @classmethod
    def parse(cls, given: str, dataset: str) -> Token:
        """A checksum finds damage. A signature would protect nothing: a token grants no access."""
        try:
            text = base64.b64decode(given, validate=True).decode("ascii")
            _checksum, name, fingerprint, *cursors = text.split()
            token = cls(name, fingerprint, tuple(map(_checked_cursor, cursors)))
        except ValueError:
            token = None
        if token is None or str(token) != given:
            raise GarbledToken(
                "This is not a token that the server issued. "
                "Send it unchanged, or omit it to restart."
            )
        if token.dataset != dataset:
            raise GarbledToken("This token is from another dataset. Keep one token for each.")
        return token


def _checked_cursor(text: str) -> str:
    return text if text == START else str(Cursor.parse(text))


# A page of a dataset's changes, drawn from the feeds of its backings.


@dataclass(frozen=True)
class Changes:
    entries: list[Entry]
    token: str
    #: The token could not be brought up to date, and this is the first page again.
    full_sync: bool


def read_changes(
    dataset: Dataset,
    locations: Locations,
    since: str = "",
    *,
    limit: int,
    versions: bool = False,
    reader: str | None = None,
) -> Changes:
    """The page is empty only when there is nothing more, since that is where clients stop.

    A ``reader`` whose locations have changed is sent the resources gained and lost.
    """
    if locations is None:
        reader = None
    pager = Pager(dataset, locations, reader)
    names = [backing.name for backing in pager.backings]
    epoch = dataset.epoch()
    places = sorted(locations) if locations else locations
    # Clients hold these in their tokens, so any change to their text makes them all start again.
    of_places = digest(repr((epoch, names, places)), 16)
    fingerprint = digest(repr((epoch, names, reader)), 16) if reader else of_places
    start = (START,) * len(pager.feeds)
    cursors = start
    full_sync = False
    if since:
        token = Token.parse(since, dataset.name)
        cursors = token.cursors
        full_sync = token.fingerprint not in (fingerprint, of_places) or len(cursors) != len(start)
    while True:
        try:
            found, reached = pager.read(start if full_sync else cursors, limit)
            break
        except ResyncRequired:  # A read from the start fails only if a reset commits during it.
            full_sync = True
    found = [_dated(item) for item in found]
    entries = _with_versions(found) if versions else [item.entry for item in found]
    next_token = Token(dataset.name, fingerprint, reached)
    return Changes(entries, str(next_token), full_sync)


class Pager:
    """Fills one page from the feeds of the backings that a client can reach."""

    def __init__(self, dataset: Dataset, locations: Locations, reader: str | None) -> None:
        self.backings = [backing for backing in dataset.backings if backing.reaches(locations)]
        self.feeds = [backing.feed(locations, reader) for backing in self.backings]
        self.max_bytes = get_icar_settings().MAX_PAGE_BYTES

    def read(self, cursors: tuple[str, ...], limit: int) -> tuple[list[Outgoing], tuple[str, ...]]:
        """Backings take turns in their listed order, so animals can come before their events."""
        found: list[Outgoing] = []
        reached = []
        is_full = False
        for backing, feed, cursor in zip(self.backings, self.feeds, cursors, strict=True):
            if not is_full:
                room = self.max_bytes - _size_of(found)
                more, cursor, has_more = self._next(backing, feed, cursor, limit - len(found), room)
                found += more
                is_full = has_more or len(found) >= limit
            elif cursor != START:
                # Learn of a full sync now, not after the other backings.
                feed.changes(cursor, limit=1)
            reached.append(cursor)
        return found, tuple(reached)

    def _next(
        self, backing: Backing, feed: Feed[Any], cursor: str, limit: int, room: int
    ) -> tuple[list[Outgoing], str, bool]:
        while True:
            after = 0 if cursor == START else cursor
            page = feed.changes(after, limit=rows_that_fit(_rows_after(feed, cursor), limit, room))
            found = backing.describe(feed, page.changes)
            if len(found) < len(page.changes):
                # Raises if that is because a purge took their tombstones.
                feed.changes(after, limit=1)
            size = _size_of(found)
            if size > room and len(found) > 1 and limit > 1:
                likely_to_fit = len(found) * room // max(size, 1)
                limit = max(1, min(likely_to_fit, len(found) - 1))
                continue
            found = self._without_replaced(found)
            cursor = page.cursor
            if found or not page.has_more:
                return found, cursor, page.has_more

    def _without_replaced(self, found: list[Outgoing]) -> list[Outgoing]:
        """A sourceId can outlive its row, under another type or source. Its new row is the news."""
        gone = {item.entry.source_id for item in found if item.entry.document is None}
        if not gone:
            return found
        back: set[str] = set()
        for backing, feed in zip(self.backings, self.feeds, strict=True):
            back |= backing.visible(feed, gone)
        return [
            item
            for item in found
            if item.entry.document is not None or item.entry.source_id not in back
        ]


def _rows_after(feed: Feed[Any], cursor: str) -> models.QuerySet[Any]:
    position = 0
    if cursor != START:
        place = Cursor.parse(cursor)
        if place.audience == feed.cursor().audience:  # A gained location's rows can be of any age.
            position = place.filled if place.shifted_from else place.position
    return feed.rows(position).filter(sync_position__gt=position).order_by("sync_position")


def _size_of(found: list[Outgoing]) -> int:
    return sum(item.size for item in found)


def _dated(item: Outgoing) -> Outgoing:
    """ICAR's schema requires ``meta.modified`` of a deletion too."""
    if item.entry.document is not None:
        return item
    return replace(item, entry=replace(item.entry, deleted_at=item.stamp))


def _with_versions(found: list[Outgoing]) -> list[Entry]:
    receipts = receipts_for([item.entry.source_id for item in found])
    entries = []
    for item in found:
        known = receipts.get(item.entry.source_id)
        version = current_version(known, item.digest, item.stamp)
        entries.append(replace(item.entry, version=version))
    return entries
