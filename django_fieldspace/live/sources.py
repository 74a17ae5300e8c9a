"""What a stream follows. A source is read once for all the streams that are at the same place in it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from django.utils.functional import cached_property

from django_fieldspace.api import media
from django_fieldspace.feed import Feed


def event(name: str, data: Any, event_id: int | None = None) -> bytes:
    """A server-sent event. JSON escapes line breaks, so no text in ``data`` can end it early."""
    identity = b"" if event_id is None else b"id: %d\n" % event_id
    return b"%sevent: %s\ndata: %s\n\n" % (identity, name.encode(), media.dumps(data))


@dataclass
class Update(ABC):
    """The result of one read. Each encoding is made once, however many streams send it."""

    #: Where to read from next.
    place: Hashable
    has_more: bool = False
    #: The readers whose audience has changed, and the position of the change.
    moved: Mapping[str, int] = field(default_factory=dict)

    @abstractmethod
    def as_events(self) -> bytes: ...

    @abstractmethod
    def as_messages(self) -> list[dict[str, Any]]: ...

    @cached_property
    def events(self) -> bytes:
        return self.as_events()

    @cached_property
    def messages(self) -> list[str]:
        return [media.dumps(message).decode() for message in self.as_messages()]


class Source(ABC):
    #: Sources with equal keys give equal updates, so one of them is read for all.
    key: Hashable
    feed: Feed[Any]

    @abstractmethod
    def read(self, place: Any) -> Update:
        """What follows a place. This runs on a worker thread."""

    def restart(self, reason: str, joined: int) -> Update:
        """Tell the client to drop what it has, because their access changed at ``joined``."""
        raise NotImplementedError


@dataclass(frozen=True)
class Subscription:
    """What a view hands to a stream once it has let the request in."""

    source: Source
    start: Hashable
    #: The caller's user key, or None if they are anonymous.
    caller: str | None
    #: Whose audience the feed remembers, and the position of its last change.
    reader: str | None = None
    joined: int = 0
    #: What to send before anything is read.
    greeting: Update | None = None
