"""What a stream follows. A source is read once for all the streams that have come equally far."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from django.utils.functional import cached_property

from django_fieldspace.api.http import media
from django_fieldspace.feed import Feed

#: JSON leaves these as they are, and readers such as httpx's ``iter_lines()`` break lines at them.
LINE_BREAKS = {mark.encode(): b"\\u%04x" % ord(mark) for mark in "\x85\u2028\u2029"}


def event(name: str, data: Any, event_id: int | str | None = None) -> bytes:
    """A server-sent event, whose data is one line whatever text it holds."""
    identity = b"" if event_id is None else f"id: {event_id}\n".encode()
    line = media.dumps(data)
    if not line.isascii():
        for mark, escape in LINE_BREAKS.items():
            line = line.replace(mark, escape)
    return b"%sevent: %s\ndata: %s\n\n" % (identity, name.encode(), line)


@dataclass
class Update(ABC):
    """The result of one read. Each encoding is made once, however many streams send it."""

    #: Where to read from next.
    progress: Hashable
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


class Topic:
    """A feed whose changes wake a stream. Streams with equal keys are woken together."""

    key: Hashable
    feed: Feed[Any]


class Source(Topic, ABC):
    """Sources with equal keys give equal updates, so one of them is read for all."""

    @abstractmethod
    def read(self, progress: Any) -> Update:
        """What follows where a stream has got to. This runs on a worker thread."""

    def differs_from(self, earlier: Self) -> bool:
        """Whether a copy made from a source with another key is not what this one would give.

        This runs on a worker thread.
        """
        raise NotImplementedError

    def restart(self, reason: str, joined: int) -> Update:
        """Tell the client to drop what it has, because their access changed at ``joined``."""
        raise NotImplementedError

    def carries_on_from(self, earlier: Self) -> bool:
        """Whether a copy made for another audience lacks only what ``catch_up()`` leads to.

        This runs on a worker thread.
        """
        return False

    def catch_up(self, progress: Any, reader: str | None, joined: int) -> Update:
        """Go on from an earlier source's place, with the audience that began at ``joined``."""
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
