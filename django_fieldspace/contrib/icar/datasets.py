"""The datasets that the settings describe, and the pages of their changes."""

from __future__ import annotations

import base64
from dataclasses import dataclass, replace
from typing import Any

from django.db import models
from django.db.models import F
from django.utils import timezone
from django.utils.module_loading import import_string

from django_fieldspace.backends.transactions import writing
from django_fieldspace.contrib.icar.backings import Backing, Outgoing
from django_fieldspace.contrib.icar.conf import DatasetSettings, get_icar_settings
from django_fieldspace.contrib.icar.models import (
    DatasetState,
    current_version,
    database,
    receipts_for,
)
from django_fieldspace.contrib.icar.resources import Entry, Locations
from django_fieldspace.contrib.icar.store import StoreBacking
from django_fieldspace.crypto import digest
from django_fieldspace.feed import Feed, ResyncRequired
from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.query.expressions import rows_that_fit

__all__ = ["force_full_sync"]

#: The cursor of a backing that has not been read yet.
START = "0"


@dataclass(frozen=True)
class Dataset:
    name: str
    backings: tuple[Backing, ...]
    pull: bool
    push: bool
    protects_sources: bool = False

    @classmethod
    def configured(cls, name: str, given: DatasetSettings) -> Dataset:
        stores = given.STORES
        if stores is None:
            stores = [] if given.MODELS else [name]
        backings: list[Backing] = [import_string(path)() for path in given.MODELS]
        backings += [StoreBacking(store, given.TYPES) for store in stores]
        return cls(name, tuple(backings), given.PULL, given.PUSH, given.PROTECT_SOURCES)

    @property
    def types(self) -> list[str]:
        """The resource types that it takes. Empty means any."""
        if not all(backing.types for backing in self.backings):
            return []
        names = [name for backing in self.backings for name in backing.types]
        return list(dict.fromkeys(names))

    @property
    def stores(self) -> list[StoreBacking]:
        return [backing for backing in self.backings if isinstance(backing, StoreBacking)]

    def backing_for(self, resource_type: str) -> Backing | None:
        return next((backing for backing in self.backings if backing.takes(resource_type)), None)

    def epoch(self) -> int:
        states = DatasetState.objects.using(database()).filter(name=self.name)
        return states.values_list("epoch", flat=True).first() or 0


def get_datasets() -> dict[str, Dataset]:
    return {
        name: Dataset.configured(name, given)
        for name, given in get_icar_settings().DATASETS.items()
    }


def get_dataset(name: str) -> Dataset:
    configured = get_icar_settings().DATASETS
    if name in configured:
        return Dataset.configured(name, configured[name])
    if configured:
        hint = f"Choose from: {', '.join(configured)}."
    else:
        hint = "Add one to FIELDSPACE['ICAR']['DATASETS']."
    raise LookupError(f"There is no dataset {name!r}. {hint}")


def sharing_data_with(name: str) -> list[str]:
    """Return the dataset's name, and those of the others that have one of its models or stores."""
    shared = {backing.name for backing in get_dataset(name).backings}
    return [
        dataset.name
        for dataset in get_datasets().values()
        if any(backing.name in shared for backing in dataset.backings)
    ]


def force_full_sync(name: str) -> list[str]:
    """Make every client of a dataset start again, and those of each dataset that shares its data.

    Return the names of those datasets.
    """
    names = sharing_data_with(name)
    states = DatasetState.objects.using(database())
    with writing(database()):
        states.bulk_create([DatasetState(name=name) for name in names], ignore_conflicts=True)
        states.filter(name__in=names).update(epoch=F("epoch") + 1, forced_at=timezone.now())
    return names


# Reading changes


class InvalidToken(ValueError):
    pass


@dataclass(frozen=True)
class ContinuationToken:
    """A cursor for each backing of a dataset, in base64."""

    dataset: str
    #: A digest of the dataset's epoch and backings, and the client or its locations.
    fingerprint: str
    cursors: tuple[str, ...]

    def __str__(self) -> str:
        text = " ".join((self.dataset, self.fingerprint, *self.cursors))
        checked = f"{digest(text, 8)} {text}"
        # Whole groups of three ASCII characters, less ">", "?" and "~", become letters and digits.
        padding = " " * (-len(checked) % 3)
        return base64.b64encode((checked + padding).encode()).decode()

    @classmethod
    def parse(cls, given: str, dataset: str) -> ContinuationToken:
        """Read a token. A checksum finds damage; it needs no signature, as it grants no access."""
        try:
            text = base64.b64decode(given, validate=True).decode("ascii")
            _checksum, name, fingerprint, *cursors = text.split()
            token = cls(name, fingerprint, tuple(map(_checked_cursor, cursors)))
        except ValueError:
            token = None
        if token is None or str(token) != given:
            raise InvalidToken(
                "This is not a token that the server issued. "
                "Send it unchanged, or omit it to restart."
            )
        if token.dataset != dataset:
            raise InvalidToken("This token is from another dataset. Keep one token for each.")
        return token


def _checked_cursor(text: str) -> str:
    return text if text == START else str(Cursor.parse(text))


@dataclass(frozen=True)
class ChangePage:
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
) -> ChangePage:
    """Return a page of changes, empty only if there are no more, since clients stop there.

    A ``reader`` whose locations have changed is sent the resources gained and lost.
    """
    if locations is None:
        reader = None
    pager = Pager(dataset, locations, reader)
    names = [backing.name for backing in pager.backings]
    epoch = dataset.epoch()
    ordered = sorted(locations) if locations else locations
    # Clients hold these in their tokens, so any change to their text makes them all start again.
    of_locations = digest(repr((epoch, names, ordered)), 16)
    fingerprint = digest(repr((epoch, names, reader)), 16) if reader else of_locations
    start = (START,) * len(pager.feeds)
    cursors = start
    full_sync = False
    if since:
        token = ContinuationToken.parse(since, dataset.name)
        cursors = token.cursors
        full_sync = token.fingerprint not in (fingerprint, of_locations) or len(cursors) != len(
            start
        )
    while True:
        try:
            found, reached = pager.read(start if full_sync else cursors, limit)
            break
        except ResyncRequired:  # A read from the start fails only if a reset commits during it.
            full_sync = True
    entries = _as_entries(found, versions)
    next_token = ContinuationToken(dataset.name, fingerprint, reached)
    return ChangePage(entries, str(next_token), full_sync)


class Pager:
    """Fills one page from the feeds of the backings that a client can reach."""

    def __init__(self, dataset: Dataset, locations: Locations, reader: str | None) -> None:
        self.backings = [backing for backing in dataset.backings if backing.reaches(locations)]
        self.feeds = [backing.feed(locations, reader) for backing in self.backings]
        self.max_bytes = get_icar_settings().MAX_PAGE_BYTES

    def read(self, cursors: tuple[str, ...], limit: int) -> tuple[list[Outgoing], tuple[str, ...]]:
        """Read the backings in their listed order, so animals can come before their events."""
        found: list[Outgoing] = []
        reached = []
        is_full = False
        for backing, feed, cursor in zip(self.backings, self.feeds, cursors, strict=True):
            if not is_full:
                bytes_left = self.max_bytes - _size_of(found)
                more, cursor, has_more = self._next(
                    backing, feed, cursor, limit - len(found), bytes_left
                )
                found += more
                is_full = has_more or len(found) >= limit
            elif cursor != START:
                # Learn of a full sync now, not after the other backings.
                feed.changes(cursor, limit=1)
            reached.append(cursor)
        return found, tuple(reached)

    def _next(
        self, backing: Backing, feed: Feed[Any], cursor: str, limit: int, bytes_left: int
    ) -> tuple[list[Outgoing], str, bool]:
        while True:
            after = 0 if cursor == START else cursor
            page = feed.changes(
                after, limit=rows_that_fit(_rows_after(feed, cursor), limit, bytes_left)
            )
            found = backing.describe(feed, page.changes)
            if len(found) < len(page.changes):
                # Raises if that is because a purge took their tombstones.
                feed.changes(after, limit=1)
            size = _size_of(found)
            if size > bytes_left and len(found) > 1 and limit > 1:
                likely_to_fit = len(found) * bytes_left // max(size, 1)
                limit = max(1, min(likely_to_fit, len(found) - 1))
                continue
            found = self._without_replaced(found)
            cursor = page.cursor
            if found or not page.has_more:
                return found, cursor, page.has_more

    def _without_replaced(self, found: list[Outgoing]) -> list[Outgoing]:
        """Drop the deletions of sourceIds that have a new row, under another type or source."""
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
        parsed = Cursor.parse(cursor)
        if parsed.audience == feed.cursor().audience:  # A gained location's rows can be of any age.
            position = parsed.filled if parsed.before_access_change else parsed.position
    return feed.rows(position).filter(sync_position__gt=position).order_by("sync_position")


def _size_of(found: list[Outgoing]) -> int:
    return sum(item.size for item in found)


def _as_entries(found: list[Outgoing], versions: bool) -> list[Entry]:
    receipts = receipts_for([item.entry.source_id for item in found]) if versions else {}
    entries = []
    for item in found:
        entry = item.entry
        if entry.document is None:  # ICAR's schema requires ``meta.modified`` of a deletion too.
            entry = replace(entry, deleted_at=item.stamp)
        if versions:
            version = current_version(receipts.get(entry.source_id), item.digest, item.stamp)
            entry = replace(entry, version=version)
        entries.append(entry)
    return entries
