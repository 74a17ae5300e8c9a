"""A fixed stretch of one user's feed, read a chunk at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from django.db import models
from django.db.models.functions import RowNumber

from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Event
from django_fieldspace.feed import Audience, Feed
from django_fieldspace.feed.windows import between
from django_fieldspace.query.sizes import rows_that_fit

CHUNK_ROWS = 1_000
COLUMNS = (
    "action",
    "occurred",
    "podcast",
    "episode",
    "guid",
    "device",
    "started",
    "position",
    "total",
)

Row = dict[str, Any]


def feed_of(user: Any) -> Feed[Event]:
    return Feed(Event, Audience([user.pk]))


@dataclass(frozen=True)
class Window:
    """The events uploaded after ``since``, up to and including ``until``.

    No later commit can add to them.
    """

    since: int
    until: int
    events: models.QuerySet[Event]

    @classmethod
    def after(cls, user: Any, since: int) -> Window:
        """Everything new. After a reset of the feed, that is everything: ``since`` is then 0.

        Purged tombstones do not matter, because neither protocol can say that an event is gone.
        """
        feed = feed_of(user)
        head = feed.head()
        if not head.limits["reset"] <= since <= head.clock:
            since = 0
        return cls(since, head.position, feed.rows())

    def narrowed(self, **conditions: Any) -> Window:
        return replace(self, events=self.events.filter(**conditions))

    def is_large(self) -> bool:
        """Whether it is too much to hold in memory for one response."""
        settings = gpodder_settings()
        events = self._after(self.since)
        count = rows_that_fit(events, settings.MAX_INLINE_EVENTS, settings.MAX_INLINE_BYTES)
        return events.values("sync_position")[count:].exists()

    def chunks(self) -> Iterator[list[Row]]:
        """Each chunk is one short query, so a slow client holds no transaction or cursor open."""
        reached = self.since
        room = gpodder_settings().MAX_INLINE_BYTES
        while True:
            events = self._after(reached)
            count = rows_that_fit(events, CHUNK_ROWS, room)
            chunk = _read(events[:count])
            if not chunk:
                return
            reached = chunk[-1]["sync_position"]
            yield chunk
            if len(chunk) < count:
                return

    def latest_chunks(self) -> Iterator[list[Row]]:
        """Only each episode's event that happened last. This holds one integer an episode."""
        rank = models.Window(
            RowNumber(), partition_by="episode_key", order_by=["-occurred", "-sync_position"]
        )
        ranked = self._after(self.since).annotate(rank=rank)
        latest = set(ranked.filter(rank=1).values_list("sync_position", flat=True))
        for chunk in self.chunks():
            yield [row for row in chunk if row["sync_position"] in latest]

    def _after(self, position: int) -> models.QuerySet[Event]:
        return between(self.events, "sync_position", position, self.until).order_by("sync_position")


def _read(events: models.QuerySet[Any]) -> list[Row]:
    return list(events.values("sync_position", *COLUMNS))
