"""Each app's and device's place in a user's feed, and the timestamps that stand for it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from django.db import models

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.backends.transactions import tracker_for, writing
from django_fieldspace.contrib.gpodder.conf import get_gpodder_settings
from django_fieldspace.contrib.gpodder.models import Bookmark, Device, Event, Mark, database
from django_fieldspace.crypto import digest
from django_fieldspace.feed import Feed
from django_fieldspace.models.deletion import batches

#: Before every mark. AntennaPod takes 0 for a first sync, and Kasts stores nothing below 2.
BEGINNING = 2
#: A timestamp, and that timestamp plus one, must not reach the next mark.
GAP = 2
#: As seconds this is thousands of years away, and as milliseconds it is in 1973.
FIRST_MILLISECOND = 10**11


@contextmanager
def user_lock(user: Any) -> Iterator[None]:
    """Open a transaction that waits for the user's others, so two copies are not both new."""
    with writing(database()):
        tracker_for(database()).lock_records(Event._meta.label, [str(user.pk)])
        yield


@dataclass(frozen=True)
class UploadSpan:
    """Two positions in a user's feed, with nothing between them but one upload's changes."""

    before: int
    after: int


def span_from(before: int, feed: Feed[Any], *, wrote: bool) -> UploadSpan:
    """Return an upload's span, which is empty if anyone else wrote since ``before``.

    Call it within ``user_lock()``, after the writes. The admin and raw SQL do not take that lock.
    """
    if not wrote:
        return UploadSpan(before, before)
    after = feed.head().position
    if feed.changed_before_own_writes(before):
        return UploadSpan(before, before)
    return UploadSpan(before, after)


def position_after(span: UploadSpan, seen: int | None) -> int:
    """Return where an app stands after its upload, if it knew every change up to ``seen``.

    Apps download, upload, and take the upload's timestamp as their next ``since``. So it must not
    pass a change that somebody else made in between.
    """
    if seen is None or seen == span.before:
        return span.after
    if seen > span.before:  # The database has lost what it saw.
        return 0
    return seen


# Bookmarks: how far each app has read


def bookmark_key(*names: str) -> str:
    return digest("\0".join(names), 32)


def find_bookmark(user: Any, key: str) -> Bookmark | None:
    return _bookmarks(user).filter(key=key).first()


def move_bookmark(user: Any, key: str, position: int, began: int | None = None) -> None:
    """Save a bookmark. Beyond one for each feed of each device, the stalest are removed."""
    stored = find_bookmark(user, key)
    if stored is not None and (stored.position, stored.began) == (position, began):
        return
    limit = 2 * get_gpodder_settings().MAX_DEVICES_PER_USER
    with user_lock(user):
        _bookmarks(user).filter(key=key).delete()
        _bookmarks(user).create(user=user, key=key, position=position, began=began)
        newest_first = _bookmarks(user).order_by("-pk").values_list("pk", flat=True)
        for surplus in newest_first[limit : limit + 1]:
            _bookmarks(user).filter(pk__lte=surplus).delete()


def _bookmarks(user: Any) -> models.QuerySet[Bookmark]:
    return Bookmark.objects.using(database()).filter(user=user)


# API 2's timestamps


class Timeline:
    """Translates between API 2's timestamps, in seconds, and positions in one of a user's feeds.

    Kasts holds a timestamp in 31 bits, and sends it back plus one. A position does not fit, and a
    second can see many. So each position that an app is told of gets a ``Mark``: seconds of its
    own, at least two after those of the one before. In a burst they run ahead of the time of day,
    within ``MAX_LEAD_SECONDS``.

    Any second stands for the newest mark that is not after it. So a mark that is lost or removed
    can make an app get a change again, and cannot make it miss one.
    """

    def __init__(self, user: Any, feed: Feed[Any]) -> None:
        self.user = user
        self.feed = feed
        self.name = str(feed.model._meta.model_name)

    def position_at(self, since: int) -> int:
        if since >= FIRST_MILLISECOND:  # A position, as the Events API hands out, and API 2 did.
            return since
        mark = self._marks().filter(first__lte=since).first()
        return mark.position if mark else 0

    def mark_for_download(self) -> Mark:
        """Return a mark that covers all that is committed by now, and is not in the past."""
        wanted = self.feed.head().position
        newest = self._marks().first()
        if newest is not None:
            if newest.position == wanted and newest.last >= _now():
                return newest
            if newest.position != wanted and _lead_after(newest) > _max_lead():
                time.sleep(GAP)
        with user_lock(self.user):
            head = self.feed.head().position
            newest = self._marks().first()
            if newest is not None and wanted <= newest.position <= head:
                return self._extend(newest)
            return self._add(head, newest)

    def timestamp_for_upload(self, position: int) -> int:
        """Return a timestamp that is not past this position. Call it within ``user_lock()``.

        Uploads leave half of the lead to downloads. With none left, an older timestamp will do: the
        app then downloads what it has uploaded.
        """
        newest = self._marks().first()
        if newest is not None and newest.position == position:
            return self._extend(newest).last
        if newest is None or newest.position < position:
            may_add = newest is None or _lead_after(newest) <= _max_lead() // 2
            if position and may_add:
                return self._add(position, newest).last
        earlier = self._marks().filter(position__lte=position).first()
        return earlier.last if earlier else BEGINNING

    def _marks(self) -> models.QuerySet[Mark]:
        marks = Mark.objects.using(database()).filter(user=self.user, feed=self.name)
        return marks.order_by("-first")

    def _extend(self, newest: Mark) -> Mark:
        """Extend a mark to now. Kasts shows it as its last sync, and asks again if it is old."""
        now = _now()
        if newest.last < now:
            self._marks().filter(pk=newest.pk).update(last=now)
            newest.last = now
        return newest

    def _add(self, position: int, newest: Mark | None) -> Mark:
        second = max(_now(), newest.last + GAP) if newest else _now()
        self._thin_out()
        return self._marks().create(
            user=self.user, feed=self.name, position=position, first=second, last=second
        )

    def _thin_out(self) -> None:
        """Remove every other mark of the older half, so that an old timestamp repeats little."""
        limit = get_gpodder_settings().MAX_TIMESTAMPS_PER_USER
        if self._marks().count() < limit:
            return
        newest_first = list(self._marks().values_list("pk", flat=True))
        for batch in batches(newest_first[limit // 2 :: 2]):
            self._marks().filter(pk__in=batch).delete()


def _now() -> int:
    return int(time.time())


def _lead_after(newest: Mark) -> int:
    """Return how far ahead of the time of day the next mark would be."""
    return newest.last + GAP - _now()


def _max_lead() -> int:
    return get_gpodder_settings().MAX_LEAD_SECONDS


# Devices, and the cursors that the server keeps for them


def _devices() -> models.QuerySet[Device]:
    return Device.objects.using(database())


def find_device(user: Any, name: str) -> Device | None:
    return _devices().filter(user=user, name=name).first()


def get_or_create_device(user: Any, name: str) -> Device:
    if device := find_device(user, name):
        return device
    with user_lock(user):
        register_devices(user, {name})
        return _devices().get(user=user, name=name)


def register_devices(user: Any, names: set[str]) -> None:
    """Create the devices that are new, or none of them. Call it within ``user_lock()``."""
    if not names:
        return
    known = set(_devices().filter(user=user).values_list("name", flat=True))
    new = sorted(names - known)
    limit = get_gpodder_settings().MAX_DEVICES_PER_USER
    if new and len(known) + len(new) > limit:
        message = (
            f"You would have more devices than the limit of {limit} (MAX_DEVICES_PER_USER). "
            "Use a device ID that you have, or ask the server's administrator to remove old ones."
        )
        raise Refusal(400, message, limit=limit)
    created = [Device(user=user, name=name) for name in new]
    _devices().bulk_create(created, ignore_conflicts=True)


def list_devices(user: Any) -> list[Device]:
    return list(_devices().filter(user=user).order_by("name"))


def update_device(user: Any, name: str, description: dict[str, str]) -> None:
    """Set a device's caption or type, and create it if it is new."""
    with user_lock(user):
        register_devices(user, {name})
        _devices().filter(user=user, name=name).update(**description)


def move_device(device: Device, cursor: int) -> bool:
    """Move the cursor, or return False if another request has since ``device`` was read."""
    if cursor == device.cursor:
        return True
    unmoved = _devices().filter(pk=device.pk, cursor=device.cursor)
    return unmoved.update(cursor=cursor) > 0
