"""What reading and writing a dataset need from each thing that backs it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from django_fieldspace.contrib.icar.resources import Entry, Location, Locations
from django_fieldspace.feed import Audience, Change, Feed
from django_fieldspace.feed.audience import CallersAudience


@dataclass(frozen=True, slots=True)
class Held:
    """What a backing has under a sourceId."""

    backing: Backing
    row: Any
    type: str
    location: Location | None
    #: Of the content. Empty for a row that is soft-deleted or left out, and so may come back.
    digest: str
    stamp: int
    #: Empty where the backing does not keep it.
    source: str = ""


@dataclass(frozen=True, slots=True)
class Outgoing:
    entry: Entry
    digest: str
    stamp: int
    size: int = 0


class Backing(ABC):
    #: Whether one write can depend on another, so that even superseded ones must be made.
    sequential: bool

    @property
    @abstractmethod
    def name(self) -> str:
        """Unique among the backings of a project."""

    @property
    @abstractmethod
    def types(self) -> Sequence[str]:
        """The resource types that it takes. Empty means any."""

    @abstractmethod
    def feed(self, locations: Locations, reader: str | None = None) -> Feed[Any]:
        """A ``reader`` is a client whose locations are remembered, so that they can change."""

    def audience(self, scopes: Sequence[Any], reader: str | None) -> Audience:
        if reader is None:
            return Audience(scopes)
        name = repr((reader, self.name))
        return CallersAudience(scopes, name, caller=name)

    @abstractmethod
    def describe(self, feed: Feed[Any], changes: Sequence[Change[Any]]) -> list[Outgoing]:
        """The changes as resources, less those that no client can have had."""

    @abstractmethod
    def visible(self, feed: Feed[Any], source_ids: Collection[str]) -> set[str]: ...

    @abstractmethod
    def find(self, source_ids: Collection[str]) -> dict[str, Held]:
        """What it holds, in any location. Call it in the transaction that will write."""

    @abstractmethod
    def is_unchanged(self, entry: Entry, held: Held) -> bool: ...

    @abstractmethod
    def write(self, entries: Sequence[Entry], held: Mapping[str, Held]) -> dict[str, str]:
        """Apply the entries, and return the digest that each sourceId is left with."""

    def takes(self, resource_type: str) -> bool:
        return not self.types or resource_type in self.types

    def canonical(self, source_id: str) -> str:
        """The sourceId as the feed will spell it."""
        return source_id

    def reserves(self, source_id: str) -> bool:
        """Whether it may give this sourceId to a row of its own one day."""
        return False

    def deleted_at(self, source_ids: Collection[str]) -> dict[str, int]:
        """The stamps of deletions that may have left no receipt."""
        return {}

    def reaches(self, locations: Locations) -> bool:
        """False when ``feed()`` cannot keep its rows from a client with these locations."""
        return True
