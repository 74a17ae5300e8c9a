"""Stores an upload: all of it or none, in the order given, and nothing twice."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from django.db import connections, models

from django_fieldspace.contrib.gpodder import times
from django_fieldspace.contrib.gpodder.models import Device, Event, database
from django_fieldspace.contrib.gpodder.parsing import Incoming
from django_fieldspace.contrib.gpodder.windows import feed_of
from django_fieldspace.models.relations import batches
from django_fieldspace.tracking.layout import digest
from django_fieldspace.tracking.transactions import tracker_for, writing

#: Within the 999 values that any SQLite takes in a statement.
INSERT_ROWS = 75
#: How long after an action with no time the same one counts as a retry.
RETRY_SPAN = timedelta(hours=1)
#: What makes an event, apart from its episode, device and time.
DEED = ("action", "started", "position", "total")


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


@dataclass(frozen=True)
class Receipt:
    #: The head of the user's feed on either side of the upload. Nobody else's upload lies between them.
    before: int
    after: int
    #: The indexes of the events that came from another device.
    foreign: list[int]


@contextmanager
def turn_of(user: Any) -> Iterator[None]:
    """A transaction that waits for the user's others, so that two copies of a request cannot both be new."""
    with writing(database()):
        tracker_for(database()).lock_records(Event._meta.label, [str(user.pk)])
        yield


def store(user: Any, events: Sequence[Incoming], uploader: str) -> Receipt:
    now, feed = datetime.now(UTC), feed_of(user)
    # Events with no time get consecutive ones, which keeps them distinct and in order.
    first = times.microseconds(now)
    rows = [_row(event, uploader, first + index) for index, event in enumerate(events)]
    undated = {index: rows[index] for index, event in enumerate(events) if event.occurred is None}
    with turn_of(user):
        before = feed.head().position
        held = _held(feed.rows(), rows)
        retried = _retried(feed.rows(), undated, now)
        fresh: dict[tuple[str, str], NewRow] = {}
        for index, row in enumerate(rows):
            if index not in retried and row.device not in held.get(row.fingerprint, ()):
                fresh.setdefault((row.fingerprint, row.device), row)
        names = {device for _, device in fresh if device}
        devices = [Device(user=user, name=name) for name in sorted(names)]
        Device.objects.using(feed.using).bulk_create(devices, ignore_conflicts=True)
        _insert(user, list(fresh.values()), feed.using)
        after = feed.head().position
    foreign = [index for index, row in enumerate(rows) if _is_foreign(row, held.get(row.fingerprint), names)]
    return Receipt(before, after, foreign)


def _row(event: Incoming, uploader: str, default_time: int) -> NewRow:
    occurred = default_time if event.occurred is None else event.occurred
    episode_key = digest(f"{event.podcast}\0{event.episode}", 32)
    deed = (event.action, event.started, event.position, event.total)
    fingerprint = digest(" ".join(map(str, (episode_key, occurred, *deed))), 32)
    return NewRow(
        *deed, occurred, event.podcast, event.episode, event.guid, event.device, episode_key, fingerprint, uploader
    )


def _insert(user: Any, rows: list[NewRow], using: str) -> None:
    """On SQLite every other writer waits for this, and ``bulk_create()`` would double their wait."""
    connection = connections[using]
    table = connection.ops.quote_name(Event._meta.db_table)
    columns = ", ".join(map(connection.ops.quote_name, ("user_id", *NewRow._fields)))
    one_row = f"(%s{', %s' * len(NewRow._fields)})"
    owner = user._meta.pk.get_db_prep_value(user.pk, connection)
    with connection.cursor() as cursor:
        for start in range(0, len(rows), INSERT_ROWS):
            batch = rows[start : start + INSERT_ROWS]
            values = [value for row in batch for value in (owner, *row)]
            cursor.execute(f"INSERT INTO {table} ({columns}) VALUES {', '.join([one_row] * len(batch))}", values)


def _held(stored: models.QuerySet[Event], rows: list[NewRow]) -> dict[str, dict[str, str]]:
    """For each of the rows' fingerprints that is stored: the devices that it is stored for, and who sent each."""
    held: dict[str, dict[str, str]] = {}
    for batch in batches({row.fingerprint for row in rows}):
        for key, device, sender in stored.filter(fingerprint__in=batch).values_list(
            "fingerprint", "device", "uploader"
        ):
            held.setdefault(key, {})[device] = sender
    return held


def _retried(stored: models.QuerySet[Event], undated: dict[int, NewRow], now: datetime) -> set[int]:
    """Events with no time are a retry if they repeat the last things that their device did with the episode."""
    if not undated:
        return set()
    sent: defaultdict[tuple[str, str], list[int]] = defaultdict(list)
    for index, row in undated.items():
        sent[row.episode_key, row.device].append(index)
    done: defaultdict[tuple[str, str], list[list[Any]]] = defaultdict(list)
    recent = stored.filter(sync_position__gte=times.microseconds(now - RETRY_SPAN) // 1000).order_by("sync_position")
    for episode_key, device, *deed in recent.values_list("episode_key", "device", *DEED).iterator():
        if (episode_key, device) in sent:
            done[episode_key, device].append(deed)
    retried: set[int] = set()
    for key, indexes in sent.items():
        if done[key][-len(indexes) :] == [[getattr(undated[index], name) for name in DEED] for index in indexes]:
            retried.update(indexes)
    return retried


def _is_foreign(row: NewRow, senders: dict[str, str] | None, active: set[str]) -> bool:
    """An upload does not say which device makes it, so this goes by what a retry would never look like."""
    if not senders:
        return False
    relabelled = row.device not in senders
    among_anothers_news = bool(row.device and active) and row.device not in active
    return relabelled or senders[row.device] != row.uploader or among_anothers_news
