"""A caller's state as a source."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from django_fieldspace import documents
from django_fieldspace.api.endpoints.state import current_state, iso_time, state_feed
from django_fieldspace.feed import ResyncRequired
from django_fieldspace.feed.windows import Selection, Span
from django_fieldspace.live.sources.base import Source, Update, event
from django_fieldspace.models.state import StateSection


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The state that a stream has sent. Streams that had the same update share one."""

    head: int
    state: dict[str, Any]


@dataclass
class Difference(Update):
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
        """``progress`` is None on a new stream, and the last event's id on one that resumes."""
        head = self.feed.head()
        if isinstance(progress, Snapshot) and progress.head == head.position:
            return Difference(progress)
        now = self._snapshot(head.position)
        if isinstance(progress, Snapshot):
            return Difference(now, patch=documents.difference(progress.state, now.state) or None)
        if progress is None:
            return Difference(now, patch=now.state)
        if progress == now.head:
            return Difference(now)
        try:
            held = self._keys_since(progress, now.head)
        except ResyncRequired:
            return Difference(now, patch=now.state, resync=True)
        return Difference(now, patch=_with_nulls(now.state, held))

    def _snapshot(self, head: int) -> Snapshot:
        """An id must stand for exactly the state that is sent with it, so read until they agree."""
        for _ in range(5):
            state = current_state(self.owner)
            head_after = self.feed.head().position
            if head_after == head:
                return Snapshot(head, state)
            head = head_after
        return Snapshot(head - 1, state)  # No later head is this, so resuming gets everything.

    def _keys_since(self, after: int, until: int) -> dict[str, Any]:
        """Every key that the client may hold, in the sections that have changed."""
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
    if not isinstance(value, dict):
        return value
    present = {key: _with_nulls(inner, keys.get(key, {})) for key, inner in value.items()}
    return dict.fromkeys(keys) | present


def _leaves(patch: dict[str, Any], parent: str) -> Iterator[tuple[str, Any]]:
    for key, value in patch.items():
        path = parent + key.replace("\\", "\\\\").replace(".", "\\.")
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{path}.")
        else:
            yield path, value
