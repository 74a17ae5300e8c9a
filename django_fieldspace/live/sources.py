"""What a stream can follow: the base classes, a caller's state, and a sync."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from django.utils.functional import cached_property

from django_fieldspace.api.endpoints.state import current_state, iso_time, state_feed
from django_fieldspace.api.http import media
from django_fieldspace.api.sync.cursors import Cursors, write_cursor
from django_fieldspace.feed import Feed, ResyncRequired
from django_fieldspace.feed.activity import Clocks
from django_fieldspace.feed.cursor import Selection, Span
from django_fieldspace.live.followers import Follower
from django_fieldspace.models import documents
from django_fieldspace.models.state import StateSection

#: JSON leaves these as they are, and readers such as httpx's ``iter_lines()`` break lines at them.
LINE_BREAKS = {mark.encode(): b"\\u%04x" % ord(mark) for mark in "\x85\u2028\u2029"}


def event(name: str, data: Any, event_id: int | str | None = None) -> bytes:
    """Return a server-sent event, whose data is one line whatever text it holds."""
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
    #: How far each model has been read, if the stream is then up to date and can be routed to.
    clocks: Clocks | None = None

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
    """What a stream follows.

    Sources with equal keys give equal updates, so one is read for all the streams that have come
    equally far.
    """

    key: Hashable
    feed: Feed[Any]

    @abstractmethod
    def read(self, progress: Any) -> Update:
        """Return what follows a stream's progress. This runs on a worker thread."""

    def differs_from(self, earlier: Self) -> bool:
        """Whether a copy made from a source with another key is not what this one would give.

        This runs on a worker thread.
        """
        raise NotImplementedError

    def restart(self, reason: str, joined: int) -> Update:
        """Return an update that has the client drop its copy: access changed at ``joined``."""
        raise NotImplementedError

    def carries_on_from(self, earlier: Self) -> bool:
        """Whether a copy made for another audience lacks only what ``catch_up()`` leads to.

        This runs on a worker thread.
        """
        return False

    def catch_up(self, progress: Any, reader: str | None, joined: int) -> Update:
        """Return an update that goes on from ``progress``, with the audience from ``joined``."""
        raise NotImplementedError


@dataclass(frozen=True)
class Admitted:
    """What a view hands to a stream once it has let the request in."""

    source: Source
    start: Hashable
    #: The caller's user key, or None if they are anonymous.
    caller: str | None
    #: Whose audience the feed remembers, and the position of its last change.
    reader: str | None = None
    joined: int = 0
    #: What to send before anything is read.
    first_update: Update | None = None
    #: None if changes cannot be routed to it.
    follower: Follower | None = None


# A caller's state


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The state that a stream has sent. Streams that had the same update share one."""

    head: int
    state: dict[str, Any]


@dataclass
class StateUpdate(Update):
    progress: Snapshot
    #: A JSON Merge Patch, or None when there is nothing to say.
    patch: dict[str, Any] | None = None
    #: The client must forget what it has first.
    resync: bool = False

    def as_events(self) -> bytes:
        if self.patch is None:
            return b""
        update = event("state_update", self.patch, self.progress.head)
        if not self.resync:
            return update
        notice = {"code": "resync_required", "message": "The whole state follows."}
        return event("resync", notice) + update

    def as_messages(self) -> list[dict[str, Any]]:
        timestamp = iso_time(self.progress.head)
        return [
            {"type": "state_update", "path": path, "value": value, "timestamp": timestamp}
            for path, value in _leaves(self.patch or {}, "")
        ]


class StateSource(Source):
    def __init__(self, owner: str) -> None:
        self.owner = owner
        self.feed = state_feed(owner)
        self.key = ("state", owner)

    def read(self, progress: Snapshot | int | None) -> Update:
        """Return what has changed in the state.

        ``progress`` is None on a new stream, and the last event's id on one that resumes.
        """
        head = self.feed.head()
        if isinstance(progress, Snapshot) and progress.head == head.position:
            return StateUpdate(progress)
        now = self._snapshot(head.position)
        if isinstance(progress, Snapshot):
            return StateUpdate(now, patch=documents.difference(progress.state, now.state) or None)
        if progress is None:
            return StateUpdate(now, patch=now.state)
        if progress == now.head:
            return StateUpdate(now)
        try:
            held = self._keys_since(progress, now.head)
        except ResyncRequired:
            return StateUpdate(now, patch=now.state, resync=True)
        return StateUpdate(now, patch=_with_nulls(now.state, held))

    def _snapshot(self, head: int) -> Snapshot:
        """Read the state until the head holds still, so that an id stands for exactly it."""
        for _ in range(5):
            state = current_state(self.owner)
            head_after = self.feed.head().position
            if head_after == head:
                return Snapshot(head, state)
            head = head_after
        return Snapshot(head - 1, state)  # No later head is this, so resuming gets everything.

    def _keys_since(self, after: int, until: int) -> dict[str, Any]:
        """Return every key that the client may hold, in the sections that have changed."""
        sections = StateSection.all_objects.using(self.feed.using)
        sections = sections.filter(self.feed.visibility.scoped())
        span = Span(after, until, trusted=after or 1)
        with self.feed.reading(self.feed.head(), Selection(sections), span) as window:
            rows = list(sections)
            gone = {
                key for found in window.departures for key in found.values_list("key", flat=True)
            }
        changed = {row.name for row in rows if row.sync_position > after}
        rows = [row for row in rows if row.name in changed]
        was_removed = bool(gone - {row.pk for row in rows})
        if was_removed or any(row.known_since > after for row in rows):
            raise ResyncRequired("purged")
        known = [{row.name: row.known} for row in rows]
        present = [{row.name: row.value} for row in rows]
        return documents.keys_of(*known, *present)


def _with_nulls(value: Any, keys: dict[str, Any]) -> Any:
    """Return the value as a merge patch that also removes those of the keys that it lacks."""
    if not isinstance(value, dict):
        return value
    present = {key: _with_nulls(inner, keys.get(key, {})) for key, inner in value.items()}
    return dict.fromkeys(keys) | present


def _leaves(patch: dict[str, Any], parent: str) -> Iterator[tuple[str, Any]]:
    """Yield the dotted path and value of each leaf of a patch."""
    for key, value in patch.items():
        path = parent + key.replace("\\", "\\\\").replace(".", "\\.")
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{path}.")
        else:
            yield path, value


# Sync


@dataclass
class SyncChanges(Update):
    """One page of a sync."""

    progress: Cursors
    data: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def cursor(self) -> str:
        return write_cursor(self.progress)

    def body(self) -> dict[str, Any]:
        return {"data": self.data, "cursor": self.cursor, "has_more": self.has_more}

    def as_events(self) -> bytes:
        return event("changes", self.body(), self.cursor)

    def as_messages(self) -> list[dict[str, Any]]:
        return [{"type": "changes", **self.body()}]


@dataclass(frozen=True)
class AdmittedSync:
    """What the sync view hands to a stream: a page, and what to follow after it."""

    #: The caller's user key, or None if they are anonymous.
    caller: str | None
    changes: SyncChanges
    follower: Follower
    #: For each of the follower's collections, its name in ``data`` and its key in the cursor.
    labels: Sequence[tuple[str, str]]
    limit: int
