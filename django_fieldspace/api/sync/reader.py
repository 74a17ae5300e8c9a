"""Reads a page of several collections, all from one snapshot of each database.

Each collection is read up to its head in that snapshot. So a page that reaches every head leaves
the client with that snapshot, whichever ones its earlier pages came from.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from django.db import OperationalError

from django_fieldspace.api.sync.cursors import Places, write_cursor
from django_fieldspace.api.sync.heads import Heads, heads_of, is_current
from django_fieldspace.api.sync.members import Member
from django_fieldspace.api.sync.pages import Room, read_page
from django_fieldspace.api.sync.snapshots import snapshot
from django_fieldspace.conf import get_settings
from django_fieldspace.feed.head import ATTEMPTS
from django_fieldspace.feed.primary import reading_primary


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
