"""Stores an upload: all of it or none, in the order given, and nothing twice."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from django.db import connections, models

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder import parsing, timelines
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Event
from django_fieldspace.contrib.gpodder.parsing import Incoming
from django_fieldspace.contrib.gpodder.timelines import Step, feed_of, step_from, turn_of
from django_fieldspace.crypto import digest
from django_fieldspace.models.deletion import batches

#: Within the 999 values that any SQLite takes in a statement.
INSERT_ROWS = 75
#: How long after an action with no time the same one counts as a retry.
RETRY_SPAN = timedelta(hours=1)
#: What makes an event, apart from its episode, device and time.
DEED = ("action", "started", "position", "total")

#: The values of ``DEED``.
Deed = tuple[str | int | None, ...]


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
    def deed(self) -> Deed:
        return tuple(getattr(self, name) for name in DEED)


@dataclass(frozen=True)
class Receipt:
    step: Step
    #: The indexes of the events that came from another device.
    foreign: list[int]


def store(user: Any, events: Sequence[Incoming], uploader: str) -> Receipt:
    with storing(user, events, uploader) as receipt:
        return receipt


@contextmanager
def storing(user: Any, events: Sequence[Incoming], uploader: str) -> Iterator[Receipt]:
    """The block runs once the events are written, in the same turn and transaction."""
    now = datetime.now(UTC)
    feed = feed_of(user)
    # Events with no time get consecutive ones, which keeps them distinct and in order.
    first = parsing.microseconds(now)
    rows = [_row(event, uploader, first + index) for index, event in enumerate(events)]
    undated = {index: rows[index] for index, event in enumerate(events) if event.occurred is None}
    # Most are counted before the turn, since on SQLite every other writer waits during it.
    counted_to = feed.head().position
    counted = feed.rows().filter(sync_position__lte=counted_to).count()
    with turn_of(user):
        before = feed.head().position
        held = _held(feed.rows(), rows)
        retried = _retried(feed.rows(), undated, now)
        fresh: dict[tuple[str, str], NewRow] = {}
        for index, row in enumerate(rows):
            is_stored = row.device in held.get(row.fingerprint, ())
            if not is_stored and index not in retried:
                fresh.setdefault((row.fingerprint, row.device), row)
        names = {device for _, device in fresh if device}
        stored = counted + feed.rows().filter(sync_position__gt=counted_to).count()
        _check_quota(stored, len(fresh))
        timelines.register(user, names)
        _insert(user, list(fresh.values()), feed.using)
        foreign = []
        for index, row in enumerate(rows):
            if _is_foreign(row, held.get(row.fingerprint), names):
                foreign.append(index)
        yield Receipt(step_from(before, feed, wrote=bool(fresh)), foreign)


def _check_quota(stored: int, new: int) -> None:
    limit = gpodder_settings().MAX_EVENTS_PER_USER
    if new and stored + new > limit:
        message = (
            f"You would have more events than the limit of {limit} (MAX_EVENTS_PER_USER). "
            "The server's administrator can remove old ones, or raise the limit."
        )
        raise Refusal(400, message, limit=limit)


def _row(event: Incoming, uploader: str, default_time: int) -> NewRow:
    occurred = default_time if event.occurred is None else event.occurred
    episode_key = digest(f"{event.podcast}\0{event.episode}", 32)
    deed = (event.action, event.started, event.position, event.total)
    identity = " ".join(str(part) for part in (episode_key, occurred, *deed))
    fingerprint = digest(identity, 32)
    return NewRow(
        *deed,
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
    """On SQLite every other writer waits for this, and ``bulk_create()`` would double the wait."""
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


def _held(stored: models.QuerySet[Event], rows: list[NewRow]) -> dict[str, dict[str, str]]:
    """For each of the rows' fingerprints that is stored: its devices, and who sent it for each."""
    held: dict[str, dict[str, str]] = {}
    for batch in batches({row.fingerprint for row in rows}):
        matches = stored.filter(fingerprint__in=batch)
        for fingerprint, device, sender in matches.values_list("fingerprint", "device", "uploader"):
            held.setdefault(fingerprint, {})[device] = sender
    return held


def _retried(stored: models.QuerySet[Event], undated: dict[int, NewRow], now: datetime) -> set[int]:
    """Events with no time are a retry if they repeat their device's last deeds with the episode."""
    if not undated:
        return set()
    sent: defaultdict[tuple[str, str], list[int]] = defaultdict(list)
    for index, row in undated.items():
        sent[row.episode_key, row.device].append(index)
    earliest = parsing.microseconds(now - RETRY_SPAN) // 1000
    recent = stored.filter(sync_position__gte=earliest).order_by("sync_position")
    done: defaultdict[tuple[str, str], list[Deed]] = defaultdict(list)
    for episode_key, device, *deed in recent.values_list("episode_key", "device", *DEED).iterator():
        if (episode_key, device) in sent:
            done[episode_key, device].append(tuple(deed))
    retried: set[int] = set()
    for key, indexes in sent.items():
        deeds = [undated[index].deed for index in indexes]
        if done[key][-len(deeds) :] == deeds:
            retried.update(indexes)
    return retried


def _is_foreign(row: NewRow, senders: dict[str, str] | None, active: set[str]) -> bool:
    """An upload does not name its device, so this goes by what a retry would never look like."""
    if not senders:
        return False
    relabelled = row.device not in senders
    among_anothers_news = bool(row.device and active) and row.device not in active
    return relabelled or senders[row.device] != row.uploader or among_anothers_news
