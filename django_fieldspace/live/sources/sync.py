"""What one request of a sync stream has read, and what to wait for before the next."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from django_fieldspace.declarations import label_of
from django_fieldspace.feed import Feed
from django_fieldspace.live.sources.base import Topic, Update, event


@dataclass
class SyncChanges(Update):
    #: The sync's cursor.
    progress: str
    data: Mapping[str, Any] = field(default_factory=dict)

    def body(self) -> dict[str, Any]:
        return {"data": self.data, "cursor": self.progress, "has_more": self.has_more}

    def as_events(self) -> bytes:
        return event("changes", self.body(), self.progress)

    def as_messages(self) -> list[dict[str, Any]]:
        return [{"type": "changes", **self.body()}]


class SyncTopic(Topic):
    """All the sync streams of one audience of a model are woken together."""

    def __init__(self, feed: Feed[Any]) -> None:
        self.feed = feed
        self.key = ("sync", feed.using, label_of(feed.model), feed.visibility.fingerprint)


@dataclass(frozen=True)
class SyncSubscription:
    #: The caller's user key, or None if they are anonymous.
    caller: str | None
    #: Each collection's feed, and how far the changes go in it.
    places: Mapping[Feed[Any], str | None]
    changes: SyncChanges
