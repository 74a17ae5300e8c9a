"""Reads a page of several collections, all from one snapshot of each database."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from django.db import OperationalError, connections, transaction

from django_fieldspace.api.read.pages import Room, read_page
from django_fieldspace.api.sync.collections import Member
from django_fieldspace.api.sync.query import Places, write_cursor
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Feed, ResyncRequired
from django_fieldspace.feed.head import ATTEMPTS, Head, peek_at_heads
from django_fieldspace.feed.primary import reading_primary

# Tells whether any of several feeds has moved, by one statement for each database.

#: Each takes two of the 32,766 values that SQLite lets a statement have.
MOST_AUDIENCES = 15_000

Heads = dict[Feed[Any], Head]


def heads_of(feeds: Collection[Feed[Any]]) -> Heads:
    """Less those that ``Feed.head()`` has yet to prepare."""
    heads: Heads = {}
    for group in _groups(feeds):
        found = peek_at_heads([feed.visibility for feed in group])
        heads |= {feed: head for feed, head in zip(group, found, strict=True) if head}
    return heads


def is_current(feed: Feed[Any], place: str | None, heads: Heads) -> bool:
    if place is None or feed not in heads:
        return False
    try:
        return feed.is_current(feed.cursor(place), heads[feed])
    except ResyncRequired:
        return False


def are_current(places: Mapping[Feed[Any], str | None]) -> bool:
    heads = heads_of(places)
    return all(is_current(feed, place, heads) for feed, place in places.items())


def _groups(feeds: Iterable[Feed[Any]]) -> Iterator[list[Feed[Any]]]:
    """The feeds that one statement can ask about."""
    groups: dict[str, list[Feed[Any]]] = defaultdict(list)
    sizes: dict[str, int] = defaultdict(int)
    for feed in feeds:
        size = len(feed.visibility.audiences or ())
        if sizes[feed.using] + size > MOST_AUDIENCES and feed.using in groups:
            yield groups.pop(feed.using)
            del sizes[feed.using]
        groups[feed.using].append(feed)
        sizes[feed.using] += size
    yield from groups.values()


# Has all the statements of a block see a database as it was at one moment.


@contextmanager
def snapshot(using: str) -> Iterator[bool]:
    """Gives False inside another's transaction, whose isolation can no longer be chosen."""
    connection = connections[using]
    if connection.in_atomic_block or not connection.get_autocommit():
        yield False
        return
    with ExitStack() as stack:
        if connection.vendor == "sqlite":
            with _deferring(connection):
                stack.enter_context(transaction.atomic(using))
        else:
            stack.enter_context(transaction.atomic(using))
            with connection.cursor() as cursor:
                cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        yield True


@contextmanager
def _deferring(connection: Any) -> Iterator[None]:
    """Under the project's ``"transaction_mode": "IMMEDIATE"``, reading would stop all writers."""
    chosen = connection.transaction_mode
    connection.transaction_mode = None
    try:
        yield
    finally:
        connection.transaction_mode = chosen


# Reads a page of several collections, all from one snapshot of each database.
#
# Each collection is read up to its head in that snapshot. So a page that reaches every head leaves
# the client with that snapshot, whichever ones its earlier pages came from.


@dataclass(frozen=True)
class Changes:
    #: By name, for each collection that has something to say.
    data: dict[str, dict[str, Any]]
    places: Places
    has_more: bool
    #: If no feed had moved, the heads that showed it.
    unmoved_heads: Heads | None = None

    @property
    def cursor(self) -> str:
        return write_cursor(self.places)


@reading_primary()
def read_changes(members: Sequence[Member], places: Places, limit: int) -> Changes:
    """For members that have just been admitted."""
    heads = _heads_of(members)
    if all(is_current(member.feed, member.place_in(places), heads) for member in members):
        return Changes({}, _places_of(members, places), has_more=False, unmoved_heads=heads)
    databases = {member.feed.using for member in members}
    for _ in range(ATTEMPTS):
        for member in members:
            if member.feed not in heads:
                member.feed.head()  # This writes, which a snapshot must not.
        with ExitStack() as stack:
            are_isolated = [stack.enter_context(snapshot(using)) for using in databases]
            for member in members:  # What the caller may see is part of the snapshot.
                member.renew()
            heads = _heads_of(members)
            if len(heads) < len(members):
                continue
            changes = _read(members, heads, _places_of(members, places), limit)
            if all(are_isolated) or changes.has_more or _heads_of(members) == heads:
                return changes
            return replace(changes, has_more=True)
    raise OperationalError("The scopes of one reader keep changing between requests.")


def _read(members: Sequence[Member], heads: Heads, before: Places, limit: int) -> Changes:
    room = Room(limit, get_settings().MAX_PAGE_BYTES)
    places = dict(before)
    data: dict[str, dict[str, Any]] = {}
    for member in members:
        place = before.get(member.key)
        if is_current(member.feed, place, heads):
            continue
        if room.is_used_up:
            return Changes(data, places, has_more=True)
        head = heads[member.feed]
        page = member.read(functools.partial(read_page, place=place, head=head, room=room))
        places[member.key] = page.place
        if page.records or page.reset:
            data[member.name] = {"reset": page.reset, "changes": page.records}
        if page.has_more:
            return Changes(data, places, has_more=True)
        room = room.after(page)
    return Changes(data, places, has_more=False)


def _places_of(members: Sequence[Member], places: Places) -> Places:
    """Keep the places that are still good, each under its member's present key."""
    found = {member.key: member.place_in(places) for member in members}
    return {key: place for key, place in found.items() if place}


def _heads_of(members: Sequence[Member]) -> Heads:
    return heads_of([member.feed for member in members])
