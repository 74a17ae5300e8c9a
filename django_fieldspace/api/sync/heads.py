"""Tells whether any of several feeds has moved, by one statement for each database."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from django_fieldspace.feed import Feed, ResyncRequired
from django_fieldspace.feed.head import Head, peek_at_heads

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
