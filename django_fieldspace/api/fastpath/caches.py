"""Remembers counts and heads for as long as the feed shows that they hold."""

from __future__ import annotations

import threading
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Protocol

from cachetools import LRUCache
from django.db import connections, models
from django.db.models.expressions import Col
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api import traits
from django_fieldspace.api.http.messages import Preconditions
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Feed
from django_fieldspace.feed.activity import ClockReading, has_changed_for, names_of, read_clock
from django_fieldspace.feed.audience import SharedIds
from django_fieldspace.feed.cursor import Unindexed
from django_fieldspace.feed.head import Head
from django_fieldspace.query.expressions import JSONPart, Like, statement_key
from django_fieldspace.query.filters import Filters

#: What gives the same answer for as long as the row stays the same.
STEADY = (Col, models.Value, JSONPart, Like, SharedIds, Unindexed)

_counts: LRUCache[Hashable, int] = LRUCache(4096)
_lock = threading.Lock()

#: From this many scopes and principals, reading others' changes costs less than a head does.
MANY_MEMBERS = 200
#: How many scopes and principals are remembered in all, and how many more each head counts for.
MOST_MEMBERS = 100_000
OWN_SIZE = 10


def count(rows: models.QuerySet[Any], head: int | None, caller: Hashable) -> int:
    """Return ``rows.count()``, remembered for as long as the feed shows that it holds.

    Counting is most of the time that a small page of a large collection would take. ``head`` is
    that of an audience that sees all these rows, or None outside a feed.
    """
    query = _count_key(rows, head)
    if query is None:
        return rows.count()
    key = (query, caller)
    with _lock:
        known = _counts.get(key)
    if known is None:
        known = rows.count()
        with _lock:
            _counts[key] = known
    return known


def _count_key(rows: models.QuerySet[Any], head: int | None) -> Hashable | None:
    """Return the cache key, or None if more than a write to the model can change the count."""
    connection = connections[rows.db]
    # A transaction can roll back, and its stamps be given out again for other changes.
    if head is None or connection.in_atomic_block or not get_settings().FAST_PATHS:
        return None
    if rows.query.distinct_fields:
        return None
    if not all(map(_is_steady, compat.expressions_in_conditions(rows))):
        return None
    tables, where, values = compat.compile_source(rows)
    condition = statement_key(where or "FALSE", values)
    if len(tables) > 1 or condition is None:
        return None
    return rows.db, connection.settings_dict["NAME"], rows.model._meta.db_table, head, condition


def _is_steady(expression: Any) -> bool:
    if isinstance(expression, models.Lookup):  # One of the project's own can hold any SQL.
        return traits.is_stock(type(expression))
    return type(expression) in STEADY


class Poll(Protocol):
    """What this needs of a collection."""

    @property
    def request(self) -> Request: ...

    @property
    def preconditions(self) -> Preconditions: ...

    @property
    def filters(self) -> Filters: ...

    @property
    def feed(self) -> Feed[Any]: ...


@dataclass(frozen=True)
class KnownHead:
    position: int
    clock: ClockReading
    #: Whether the clock was where the poll before had found it. If not, a look is likely wasted.
    is_quiet: bool
    audiences: frozenset[str]


_heads: LRUCache[Hashable, KnownHead] = LRUCache(
    MOST_MEMBERS, getsizeof=lambda known: min(OWN_SIZE + len(known.audiences), MOST_MEMBERS)
)


def unchanged_position(collection: Poll) -> int | None:
    """Return the head, if this poll is known to be a 304 and to have it as its cursor.

    A head takes three look-ups for each scope and principal. The clock takes one in all, so a poll
    is compared with the clock as the one before it found it.
    """
    key = _head_key(collection)
    with _lock:
        known = _heads.get(key)
    if known is None or not _is_polling_from(collection, known.position):
        return None
    is_large = len(known.audiences) >= MANY_MEMBERS
    if not (known.is_quiet or is_large):
        return None
    feed = collection.feed
    clock = read_clock(feed.model, feed.using)
    if clock == known.clock:
        return known.position
    if clock is None or not is_large or _has_moved(feed, known, clock):
        return None
    with _lock:
        _heads[key] = replace(known, clock=clock)
    return known.position


def remember(collection: Poll, head: Head) -> None:
    key = _head_key(collection)
    if key is None:
        return
    clock = ClockReading(head.clock, head.origin, head.limits["reset"])
    audiences = frozenset(names_of(collection.feed.visibility) or ())
    with _lock:
        before = _heads.get(key)
        is_quiet = before is None or before.clock == clock
        _heads[key] = KnownHead(head.position, clock, is_quiet, audiences)


def _head_key(collection: Poll) -> Hashable | None:
    if collection.preconditions.none_match is None or not get_settings().FAST_PATHS:
        return None
    visibility = collection.feed.visibility
    connection = connections[visibility.using]
    # A transaction can roll back, and its stamps be given out again for other changes.
    if connection.in_atomic_block or not connection.get_autocommit():
        return None
    request = collection.request
    # A database can show each caller or tenant other tables for the same SQL.
    caller = str(getattr(request.user, "pk", None)), request.META.get("HTTP_HOST"), request.path
    table = (visibility.using, connection.settings_dict["NAME"], visibility.model)
    return caller, table, visibility.reader, visibility.values, visibility.principals


def _is_polling_from(collection: Poll, position: int) -> bool:
    """Whether the request is a conditional poll from this position.

    A purge does not move the clock, but it refuses only cursors that are before the head.
    """
    preconditions = collection.preconditions
    if preconditions.match is not None or not preconditions.fails_none_match(position):
        return False
    plain = ("", f"_since={position}", f"_since=%22{position}%22")
    if collection.request.META.get("QUERY_STRING", "") in plain:
        return True
    return collection.filters.since in (None, position)


def _has_moved(feed: Feed[Any], known: KnownHead, clock: ClockReading) -> bool:
    if clock.head < known.clock.head or clock._replace(head=known.clock.head) != known.clock:
        return True
    return has_changed_for(known.audiences, feed.model, feed.using, known.clock.head)
