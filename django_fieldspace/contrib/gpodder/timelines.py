"""Each app's and device's place in a user's feed, and the timestamps that stand for it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from typing import Any

from django.core import signing
from django.db import models
from django.db.models.functions import RowNumber

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.backends.transactions import tracker_for, writing
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Bookmark, Device, Event, Mark, database
from django_fieldspace.crypto import digest
from django_fieldspace.feed import Audience, Feed
from django_fieldspace.feed.cursor import between
from django_fieldspace.models.deletion import batches
from django_fieldspace.query.expressions import rows_that_fit

# Makes one user's writes take turns.


@contextmanager
def turn_of(user: Any) -> Iterator[None]:
    """A transaction that waits for the user's others: two copies of a request are not both new."""
    with writing(database()):
        tracker_for(database()).lock_records(Event._meta.label, [str(user.pk)])
        yield


@dataclass(frozen=True)
class Step:
    """Two positions in a user's feed, with nothing between them but one upload's changes."""

    before: int
    after: int


def step_from(before: int, feed: Feed[Any], *, wrote: bool) -> Step:
    """Call this in the turn, after its writes. The admin and raw SQL do not wait for a turn."""
    if not wrote:
        return Step(before, before)
    after = feed.head().position
    if feed.changed_before_own_writes(before):
        return Step(before, before)
    return Step(before, after)


# How far each app has read, which decides the timestamp that its upload is given.
#
# Apps download, upload, and take the upload's timestamp as their next ``since``. So it must not
# pass a change that somebody else made in between.


def position_after(step: Step, seen: int | None) -> int:
    """Where an app stands after its upload, if it knew every change up to ``seen`` before."""
    if seen is None or seen == step.before:
        return step.after
    if seen > step.before:  # The database has lost what it saw.
        return 0
    return seen


def key_for(*names: str) -> str:
    return digest("\0".join(names), 32)


def find_bookmark(user: Any, key: str) -> Bookmark | None:
    return _bookmarks(user).filter(key=key).first()


def move_bookmark(user: Any, key: str, position: int, began: int | None = None) -> None:
    """Beyond one for each feed of each device, the bookmarks that moved longest ago are removed."""
    held = find_bookmark(user, key)
    if held is not None and (held.position, held.began) == (position, began):
        return
    limit = 2 * gpodder_settings().MAX_DEVICES_PER_USER
    with turn_of(user):
        _bookmarks(user).filter(key=key).delete()
        _bookmarks(user).create(user=user, key=key, position=position, began=began)
        newest_first = _bookmarks(user).order_by("-pk").values_list("pk", flat=True)
        for surplus in newest_first[limit : limit + 1]:
            _bookmarks(user).filter(pk__lte=surplus).delete()


def _bookmarks(user: Any) -> models.QuerySet[Bookmark]:
    return Bookmark.objects.using(database()).filter(user=user)


# API 2's timestamps: seconds that stand for positions in a user's feed.
#
# Kasts holds a timestamp in 31 bits, and sends it back plus one. A position does not fit, and a
# second can see many. So each position that an app is told of gets a ``Mark``: seconds of its own,
# at least two after those of the one before. In a burst they run ahead of the time of day, within
# ``MAX_LEAD_SECONDS``.
#
# Any second stands for the newest mark that is not after it. So a mark that is lost or removed can
# make an app get a change again, and cannot make it miss one.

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


# A fixed stretch of one user's feed, read a chunk at a time.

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


# The id of a prepared response.
#
# It is the signed description of a window, so nothing is stored or cleaned up.


@dataclass(frozen=True)
class Prepared:
    since: int
    until: int
    #: The key of the device whose cursor moves on delivery.
    device: int | None
    expires: float

    @classmethod
    def of(cls, window: Window, device: int | None) -> Prepared:
        expires = round(time.time() + gpodder_settings().PREPARED_SECONDS, 3)
        return cls(window.since, window.until, device, expires)

    @classmethod
    def from_id(cls, user: Any, text: str) -> Prepared | None:
        """None unless this server issued the id to this user."""
        try:
            return cls(*_signer(user).unsign_object(text))
        except signing.BadSignature:
            return None

    def id_for(self, user: Any) -> str:
        return _signer(user).sign_object(astuple(self))

    @property
    def expired(self) -> bool:
        return time.time() >= self.expires


def _signer(user: Any) -> signing.Signer:
    return signing.Signer(sep=".", salt=f"fieldspace.gpodder.prepared.{user.pk}")


# A user's devices, and the cursors that the server keeps for them.


def _devices() -> models.QuerySet[Device]:
    return Device.objects.using(database())


def find_device(user: Any, name: str) -> Device | None:
    return _devices().filter(user=user, name=name).first()


def find_or_create(user: Any, name: str) -> Device:
    device = find_device(user, name)
    if device is not None:
        return device
    with turn_of(user):
        register(user, {name})
        return _devices().get(user=user, name=name)


def register(user: Any, names: set[str]) -> None:
    """Create the devices that are new, or none of them. Call it in the user's turn."""
    if not names:
        return
    known = set(_devices().filter(user=user).values_list("name", flat=True))
    new = sorted(names - known)
    limit = gpodder_settings().MAX_DEVICES_PER_USER
    if new and len(known) + len(new) > limit:
        message = (
            f"You would have more devices than the limit of {limit} (MAX_DEVICES_PER_USER). "
            "Use a device ID that you have, or ask the server's administrator to remove old ones."
        )
        raise Refusal(400, message, limit=limit)
    created = [Device(user=user, name=name) for name in new]
    _devices().bulk_create(created, ignore_conflicts=True)


def all_of(user: Any) -> list[Device]:
    return list(_devices().filter(user=user).order_by("name"))


def describe(user: Any, name: str, description: dict[str, str]) -> None:
    """Set a device's caption or type, and create it if it is new."""
    with turn_of(user):
        register(user, {name})
        _devices().filter(user=user, name=name).update(**description)


def move_device(device: Device, cursor: int) -> bool:
    """False if another request has moved the cursor since ``device`` was read."""
    if cursor == device.cursor:
        return True
    unmoved = _devices().filter(pk=device.pk, cursor=device.cursor)
    return unmoved.update(cursor=cursor) > 0


def note_delivery(prepared: Prepared) -> None:
    """An old link moves no cursor back, nor one that was reset past events that the link lacks."""
    if prepared.device is not None:
        inside = _devices().filter(
            pk=prepared.device, cursor__gte=prepared.since, cursor__lt=prepared.until
        )
        inside.update(cursor=prepared.until)
