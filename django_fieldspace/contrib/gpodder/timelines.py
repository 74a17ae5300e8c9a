"""API 2's timestamps: seconds that stand for positions in a user's feed.

Kasts holds a timestamp in 31 bits, and sends it back plus one. A position does not fit, and a
second can see many. So each position that an app is told of gets a ``Mark``: seconds of its own, at
least two after those of the one before. In a burst they run ahead of the time of day, within
``MAX_LEAD_SECONDS``.

Any second stands for the newest mark that is not after it. So a mark that is lost or removed can
make an app get a change again, and cannot make it miss one.
"""

from __future__ import annotations

import time
from typing import Any

from django.db import models

from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Mark, database
from django_fieldspace.contrib.gpodder.turns import turn_of
from django_fieldspace.feed import Feed
from django_fieldspace.models.relations import batches

#: Before every mark. AntennaPod takes 0 for a first sync, and Kasts stores nothing below 2.
BEGINNING = 2
#: A timestamp, and that timestamp plus one, must not reach the next mark.
GAP = 2
#: As seconds this is thousands of years away, and as milliseconds it is in 1973.
FIRST_MILLISECOND = 10**11


class Timeline:
    def __init__(self, user: Any, feed: Feed[Any]) -> None:
        self.user = user
        self.feed = feed
        self.name = str(feed.model._meta.model_name)

    def position_at(self, since: int) -> int:
        if since >= FIRST_MILLISECOND:  # A position, as the Events API hands out, and API 2 did.
            return since
        mark = self._marks().filter(first__lte=since).first()
        if mark is None:
            return 0
        return mark.position

    def mark_for_download(self) -> Mark:
        """A mark that covers all that was committed before this call, and is not in the past."""
        wanted = self.feed.head().position
        newest = self._marks().first()
        if newest is not None:
            if newest.position == wanted and newest.last >= _now():
                return newest
            if newest.position != wanted and _lead_after(newest) > _most_lead():
                time.sleep(GAP)
        with turn_of(self.user):
            head = self.feed.head().position
            newest = self._marks().first()
            if newest is not None and wanted <= newest.position <= head:
                return self._extend(newest)
            return self._add(head, newest)

    def timestamp_for_upload(self, position: int) -> int:
        """A timestamp that is not past this position. Call it in the user's turn.

        Uploads leave half of the lead to downloads. With none left, an older timestamp will do:
        the app then downloads what it has uploaded.
        """
        newest = self._marks().first()
        if newest is not None and newest.position == position:
            return self._extend(newest).last
        if newest is None or newest.position < position:
            has_room = newest is None or _lead_after(newest) <= _most_lead() // 2
            if position and has_room:
                return self._add(position, newest).last
        earlier = self._marks().filter(position__lte=position).first()
        if earlier is None:
            return BEGINNING
        return earlier.last

    def _marks(self) -> models.QuerySet[Mark]:
        marks = Mark.objects.using(database()).filter(user=self.user, feed=self.name)
        return marks.order_by("-first")

    def _extend(self, newest: Mark) -> Mark:
        """Kasts shows the timestamp as the time of its last sync, and asks again if it is old."""
        now = _now()
        if newest.last < now:
            self._marks().filter(pk=newest.pk).update(last=now)
            newest.last = now
        return newest

    def _add(self, position: int, newest: Mark | None) -> Mark:
        second = _now()
        if newest is not None:
            second = max(second, newest.last + GAP)
        self._make_room()
        return self._marks().create(
            user=self.user, feed=self.name, position=position, first=second, last=second
        )

    def _make_room(self) -> None:
        """Remove every other mark of the older half, so that an old timestamp repeats little."""
        limit = gpodder_settings().MAX_TIMESTAMPS_PER_USER
        if self._marks().count() < limit:
            return
        newest_first = list(self._marks().values_list("pk", flat=True))
        for batch in batches(newest_first[limit // 2 :: 2]):
            self._marks().filter(pk__in=batch).delete()


def _now() -> int:
    return int(time.time())


def _lead_after(newest: Mark) -> int:
    """How far ahead of the time of day the next mark would be."""
    return newest.last + GAP - _now()


def _most_lead() -> int:
    return gpodder_settings().MAX_LEAD_SECONDS
