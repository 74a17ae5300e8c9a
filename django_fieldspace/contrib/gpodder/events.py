"""A user's episode events: storing an upload, and reading a range of them."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from django.core import signing
from django.db import connections, models
from django.db.models.functions import RowNumber

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder import formats, timelines
from django_fieldspace.contrib.gpodder.conf import get_gpodder_settings
from django_fieldspace.contrib.gpodder.formats import IncomingEvent, Row
from django_fieldspace.contrib.gpodder.models import Device, Event, database
from django_fieldspace.contrib.gpodder.timelines import UploadSpan, span_from, user_lock
from django_fieldspace.crypto import digest
from django_fieldspace.feed import Audience, Feed
from django_fieldspace.feed.cursor import between
from django_fieldspace.models.deletion import batches
from django_fieldspace.query.expressions import rows_that_fit

#: Within the 999 values that any SQLite takes in a statement.
INSERT_ROWS = 75
#: How long after an action with no time the same one counts as a retry.
RETRY_SPAN = timedelta(hours=1)
#: What makes an event, apart from its episode, device and time.
ACTION_FIELDS = ("action", "started", "position", "total")

#: The values of ``ACTION_FIELDS``.
ActionValues = tuple[str | int | None, ...]

CHUNK_ROWS = 1_000

COLUMNS = ("occurred", "podcast", "episode", "guid", "device", *ACTION_FIELDS)


def feed_of(user: Any) -> Feed[Event]:
    return Feed(Event, Audience([user.pk]))


# Storing an upload


class NewRow(NamedTuple):
    """The columns of an ``Event`` that an upload fills."""

    action: str
    started: int | None
    position: int | None
    total: int | None
    occurred: int
    podcast: str
    episode: str
    guid: str
    device: str
    episode_key: str
    fingerprint: str
    uploader: str

    @property
    def action_values(self) -> ActionValues:
        return tuple(getattr(self, name) for name in ACTION_FIELDS)


@dataclass(frozen=True)
class StoredUpload:
    span: UploadSpan
    #: The indexes of the events that came from another device.
    foreign: list[int]


def store_events(user: Any, events: Sequence[IncomingEvent], uploader: str) -> StoredUpload:
    with storing_events(user, events, uploader) as upload:
        return upload


@contextmanager
def storing_events(
    user: Any, events: Sequence[IncomingEvent], uploader: str
) -> Iterator[StoredUpload]:
    """Store an upload: all of it or none, in the order given, and nothing twice.

    The block runs once the events are written, under the same lock and in the same transaction.
    """
    now = datetime.now(UTC)
    feed = feed_of(user)
    # Events with no time get consecutive ones, which keeps them distinct and in order.
    first = formats.microseconds(now)
    rows = [_row(event, uploader, first + index) for index, event in enumerate(events)]
    undated = {index: rows[index] for index, event in enumerate(events) if event.occurred is None}
    # Most are counted before the lock, since on SQLite every other writer waits for that.
    counted_to = feed.head().position
    counted = feed.rows().filter(sync_position__lte=counted_to).count()
    with user_lock(user):
        before = feed.head().position
        senders_of = _senders_of(feed.rows(), rows)
        retried = _retried(feed.rows(), undated, now)
        fresh: dict[tuple[str, str], NewRow] = {}
        for index, row in enumerate(rows):
            is_stored = row.device in senders_of.get(row.fingerprint, ())
            if not is_stored and index not in retried:
                fresh.setdefault((row.fingerprint, row.device), row)
        names = {device for _, device in fresh if device}
        stored = counted + feed.rows().filter(sync_position__gt=counted_to).count()
        _check_quota(stored, len(fresh))
        timelines.register_devices(user, names)
        _insert(user, list(fresh.values()), feed.using)
        foreign = [
            index
            for index, row in enumerate(rows)
            if _is_foreign(row, senders_of.get(row.fingerprint), names)
        ]
        yield StoredUpload(span_from(before, feed, wrote=bool(fresh)), foreign)


def _check_quota(stored: int, new: int) -> None:
    limit = get_gpodder_settings().MAX_EVENTS_PER_USER
    if new and stored + new > limit:
        message = (
            f"You would have more events than the limit of {limit} (MAX_EVENTS_PER_USER). "
            "The server's administrator can remove old ones, or raise the limit."
        )
        raise Refusal(400, message, limit=limit)


def _row(event: IncomingEvent, uploader: str, default_time: int) -> NewRow:
    occurred = default_time if event.occurred is None else event.occurred
    episode_key = digest(f"{event.podcast}\0{event.episode}", 32)
    action_values = (event.action, event.started, event.position, event.total)
    identity = " ".join(str(part) for part in (episode_key, occurred, *action_values))
    fingerprint = digest(identity, 32)
    return NewRow(
        *action_values,
        occurred,
        event.podcast,
        event.episode,
        event.guid,
        event.device,
        episode_key,
        fingerprint,
        uploader,
    )


def _insert(user: Any, rows: list[NewRow], using: str) -> None:
    """Insert with plain SQL. On SQLite other writers wait, and ``bulk_create()`` doubles that."""
    connection = connections[using]
    table = connection.ops.quote_name(Event._meta.db_table)
    names = ("user_id", *NewRow._fields)
    columns = ", ".join(connection.ops.quote_name(name) for name in names)
    placeholders = ", ".join(["%s"] * len(names))
    owner = user._meta.pk.get_db_prep_value(user.pk, connection)
    with connection.cursor() as cursor:
        for start in range(0, len(rows), INSERT_ROWS):
            batch = rows[start : start + INSERT_ROWS]
            tuples = ", ".join([f"({placeholders})"] * len(batch))
            values = [value for row in batch for value in (owner, *row)]
            cursor.execute(f"INSERT INTO {table} ({columns}) VALUES {tuples}", values)


def _senders_of(stored: models.QuerySet[Event], rows: list[NewRow]) -> dict[str, dict[str, str]]:
    """Map each fingerprint that is already stored to its devices, and their uploaders."""
    senders_of: dict[str, dict[str, str]] = {}
    for batch in batches({row.fingerprint for row in rows}):
        matches = stored.filter(fingerprint__in=batch)
        for fingerprint, device, sender in matches.values_list("fingerprint", "device", "uploader"):
            senders_of.setdefault(fingerprint, {})[device] = sender
    return senders_of


def _retried(stored: models.QuerySet[Event], undated: dict[int, NewRow], now: datetime) -> set[int]:
    """Return the indexes of undated events that repeat their device's last for the episode."""
    if not undated:
        return set()
    sent: defaultdict[tuple[str, str], list[int]] = defaultdict(list)
    for index, row in undated.items():
        sent[row.episode_key, row.device].append(index)
    earliest = formats.microseconds(now - RETRY_SPAN) // 1000
    recent = stored.filter(sync_position__gte=earliest).order_by("sync_position")
    done: defaultdict[tuple[str, str], list[ActionValues]] = defaultdict(list)
    for episode_key, device, *action_values in recent.values_list(
        "episode_key", "device", *ACTION_FIELDS
    ).iterator():
        if (episode_key, device) in sent:
            done[episode_key, device].append(tuple(action_values))
    retried: set[int] = set()
    for key, indexes in sent.items():
        actions = [undated[index].action_values for index in indexes]
        if done[key][-len(actions) :] == actions:
            retried.update(indexes)
    return retried


def _is_foreign(row: NewRow, senders: dict[str, str] | None, active: set[str]) -> bool:
    """Whether the event came from another device.

    An upload does not name its device, so this goes by what a retry would never look like.
    """
    if not senders:
        return False
    relabelled = row.device not in senders
    among_anothers_news = bool(row.device and active) and row.device not in active
    return relabelled or senders[row.device] != row.uploader or among_anothers_news


# Reading events


@dataclass(frozen=True)
class EventRange:
    """The events uploaded after ``since``, up to and including ``until``.

    No later commit can add to them.
    """

    since: int
    until: int
    events: models.QuerySet[Event]

    @classmethod
    def after(cls, user: Any, since: int) -> EventRange:
        """Return everything new. After a reset of the feed that is all of it: ``since`` is 0.

        Purged tombstones do not matter, because neither protocol can say that an event is gone.
        """
        feed = feed_of(user)
        head = feed.head()
        if not head.limits["reset"] <= since <= head.clock:
            since = 0
        return cls(since, head.position, feed.rows())

    def narrowed(self, **conditions: Any) -> EventRange:
        return replace(self, events=self.events.filter(**conditions))

    def is_large(self) -> bool:
        """Whether it is too much to hold in memory for one response."""
        settings = get_gpodder_settings()
        events = self._after(self.since)
        count = rows_that_fit(events, settings.MAX_INLINE_EVENTS, settings.MAX_INLINE_BYTES)
        return events.values("sync_position")[count:].exists()

    def chunks(self) -> Iterator[list[Row]]:
        """Yield the events a short query at a time, so a slow client holds nothing open."""
        reached = self.since
        max_bytes = get_gpodder_settings().MAX_INLINE_BYTES
        while True:
            events = self._after(reached)
            count = rows_that_fit(events, CHUNK_ROWS, max_bytes)
            chunk: list[Any] = list(events[:count].values("sync_position", *COLUMNS))
            if not chunk:
                return
            reached = chunk[-1]["sync_position"]
            yield chunk
            if len(chunk) < count:
                return

    def latest_chunks(self) -> Iterator[list[Row]]:
        """Yield only each episode's latest event. This keeps one integer for each episode."""
        rank = models.Window(
            RowNumber(), partition_by="episode_key", order_by=["-occurred", "-sync_position"]
        )
        ranked = self._after(self.since).annotate(rank=rank)
        latest = set(ranked.filter(rank=1).values_list("sync_position", flat=True))
        for chunk in self.chunks():
            yield [row for row in chunk if row["sync_position"] in latest]

    def _after(self, position: int) -> models.QuerySet[Event]:
        return between(self.events, "sync_position", position, self.until).order_by("sync_position")


@dataclass(frozen=True)
class PreparedResponse:
    """A range of events that a redirect points to. Its id is itself, signed: nothing is stored."""

    since: int
    until: int
    #: The key of the device whose cursor moves on delivery.
    device: int | None
    expires: float

    @classmethod
    def of(cls, window: EventRange, device: int | None) -> PreparedResponse:
        expires = round(time.time() + get_gpodder_settings().PREPARED_SECONDS, 3)
        return cls(window.since, window.until, device, expires)

    @classmethod
    def from_id(cls, user: Any, text: str) -> PreparedResponse | None:
        """Read an id, or return None unless this server issued it to this user."""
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


def note_delivery(prepared: PreparedResponse) -> None:
    """Move the device's cursor to the end of the response, if the cursor is inside it.

    So an old link moves no cursor back, nor one that was reset past events that the link lacks.
    """
    if prepared.device is not None:
        inside = Device.objects.using(database()).filter(
            pk=prepared.device, cursor__gte=prepared.since, cursor__lt=prepared.until
        )
        inside.update(cursor=prepared.until)
