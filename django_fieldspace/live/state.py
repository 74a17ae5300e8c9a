"""A caller's state as a source."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from django_fieldspace import documents
from django_fieldspace.api.state import current_state, iso_time, state_feed
from django_fieldspace.feed import ResyncRequired
from django_fieldspace.live.sources import Source, Update, event
from django_fieldspace.models.state import StateSection


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The state that a stream has sent. Streams that had the same update share one."""

    head: int
    state: dict[str, Any]


@dataclass
class Difference(Update):
    place: Snapshot
    #: A JSON Merge Patch, or None when there is nothing to say.
    patch: dict[str, Any] | None = field(default=None)
    #: The client must forget what it has first.
    resync: bool = False

    def as_events(self) -> bytes:
        if self.patch is None:
            return b""
        notice = event("resync", {"code": "resync_required", "message": "The whole state follows."})
        return notice * self.resync + event("state_update", self.patch, self.place.head)

    def as_messages(self) -> list[dict[str, Any]]:
        timestamp = iso_time(self.place.head)
        return [
            {"type": "state_update", "path": path, "value": value, "timestamp": timestamp}
            for path, value in _leaves(self.patch or {}, "")
        ]


class StateSource(Source):
    def __init__(self, owner: str) -> None:
        self.owner, self.feed, self.key = owner, state_feed(owner), ("state", owner)

    def read(self, place: Snapshot | int | None) -> Update:
        """``place`` is None on a new stream, and the last event's id on one that resumes."""
        head = self.feed.head()
        if isinstance(place, Snapshot) and place.head == head.position:
            return Difference(place)
        now = self._snapshot(head.position)
        if isinstance(place, Snapshot):
            return Difference(now, patch=documents.difference(place.state, now.state) or None)
        if place is None or place == now.head:
            return Difference(now, patch=now.state if place is None else None)
        try:
            head.require(place or 1)
            return Difference(now, patch=_with_nulls(now.state, self._keys_since(place, now.head)))
        except ResyncRequired:
            return Difference(now, patch=now.state, resync=True)

    def _snapshot(self, head: int) -> Snapshot:
        """An id must stand for exactly the state that is sent with it, so read until the two agree."""
        for _ in range(5):
            state = current_state(self.owner)
            if head == (head := self.feed.head().position):
                return Snapshot(head, state)
        return Snapshot(head - 1, state)  # No later head is this, so a resumed stream gets everything.

    def _keys_since(self, after: int, until: int) -> dict[str, Any]:
        """Every key that the client may hold, in the sections that have changed."""
        rows = list(StateSection.all_objects.using(self.feed.using).filter(self.feed.view.scoped()))
        gone = {key for source in self.feed.departures(after, until) for key in source.values_list("key", flat=True)}
        changed = {row.name for row in rows if row.sync_position > after}
        rows = [row for row in rows if row.name in changed]
        if gone - {row.pk for row in rows} or any(row.known_since > after for row in rows):
            raise ResyncRequired("purged")
        return documents.keys_of(*({row.name: keys} for row in rows for keys in (row.known, row.value)))


def _with_nulls(value: Any, keys: dict[str, Any]) -> Any:
    if not isinstance(value, dict):
        return value
    return dict.fromkeys(keys) | {key: _with_nulls(inner, keys.get(key, {})) for key, inner in value.items()}


def _leaves(patch: dict[str, Any], parent: str) -> Iterator[tuple[str, Any]]:
    for key, value in patch.items():
        path = parent + key.replace("\\", "\\\\").replace(".", "\\.")
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{path}.")
        else:
            yield path, value
