"""Answers a repeated sync from the clocks, while nobody writes to any of its models.

It exists only for speed, and never reads a record. Each viewset is still asked whether the caller
may list it, and for their audience. Any doubt is left to the usual way.
"""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cachetools import LRUCache
from django.db import connections
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api import options, traits
from django_fieldspace.api.collection import collection_of
from django_fieldspace.api.subrequests import Goal
from django_fieldspace.api.sync.collections import Member
from django_fieldspace.api.sync.reader import Changes
from django_fieldspace.api.sync.shapes import shape_of
from django_fieldspace.api.viewsets import ReadOnlyResourceViewSet
from django_fieldspace.conf import get_settings
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import label_of
from django_fieldspace.feed.activity import ClockReading, read_clocks
from django_fieldspace.feed.audience import Visibility

#: How many scopes and principals are remembered in all, and how many a collection counts for.
MOST_AUDIENCES = 100_000
OWN_WEIGHT = 5

#: What a viewset may set or override. These are asked all the same, or concern only records.
ALLOWED = frozenset(
    {*vars(compat.WithModelPermissions), "__annotations__"}  # With all that any class has.
    | {"authentication_classes", "permission_classes", "get_permissions", "throttle_classes"}
    | {"queryset", "get_scopes", "get_principals", "get_reader", "resync_on_access_change"}
    | {"serializer_class", "get_serializer_class", "get_serializer_context", "untracked_fields"}
    | {"filter_fields", "ordering_fields", "search_fields", "extra_query_params"}
    | {"get_writable_scopes", "can_share_with", "unscoped_relations", "allow_forced_stamps"}
    | {"lookup_field", "lookup_url_kwarg", "cache_control", "resource_type", "schema"}
    | {"get_sync_context", "retired_fields"}
)
RULED_OUT = frozenset(dir(ReadOnlyResourceViewSet)) - ALLOWED


class Standing(NamedTuple):
    """Who asks for a collection, and what they see of it."""

    caller: Hashable
    model: type
    using: str
    reader: str | None
    scopes: frozenset[Any] | None
    principals: frozenset[str]
    shape: str

    @classmethod
    def of(cls, user: Any, seen: Visibility, shape: str) -> Standing:
        caller = getattr(user, "pk", None)
        return cls(caller, seen.model, seen.using, seen.reader, seen.values, seen.principals, shape)


@dataclass(frozen=True)
class Lull:
    """How things stood when a sync last found nothing."""

    using: str
    clocks: dict[str, ClockReading]
    standings: list[Standing]
    #: Whether the sync before had found the same clocks. If not, a look is likely wasted.
    is_lasting: bool

    def weight(self) -> int:
        each = (OWN_WEIGHT + len(one.scopes or ()) + len(one.principals) for one in self.standings)
        return min(sum(each), MOST_AUDIENCES)


_lulls: LRUCache[Hashable, Lull] = LRUCache(MOST_AUDIENCES, getsizeof=Lull.weight)
_lock = threading.Lock()


def is_unchanged(request: Request, members: Sequence[Member]) -> bool:
    """Whether this very request found nothing before, and would again."""
    with _lock:
        lull = _lulls.get(_key(request))
    if lull is None or not lull.is_lasting or not _is_possible(members, lull.using):
        return False
    if read_clocks(lull.clocks, lull.using) != lull.clocks:
        return False
    try:
        return list(_standings_now(members)) == lull.standings
    except Exception:  # The usual way meets it again, and makes the response.
        return False


def remember(request: Request, members: Sequence[Member], changes: Changes) -> None:
    heads = changes.unmoved_heads
    if heads is None or changes.cursor != request.query_params.get("cursor"):
        return
    using, *others = {feed.using for feed in heads}
    is_one_user = all(member.user == request.user for member in members)
    if others or not is_one_user or not _is_possible(members, using):
        return
    clocks = {}
    for feed, head in heads.items():
        clocks[label_of(feed.model)] = ClockReading(head.clock, head.origin, head.limits["reset"])
    standings = [Standing.of(item.user, item.feed.visibility, item.shape) for item in members]
    key = _key(request)
    with _lock:
        before = _lulls.get(key)
        is_lasting = before is not None and before.clocks == clocks
        _lulls[key] = Lull(using, clocks, standings, is_lasting)


def _key(request: Request) -> Hashable:
    """A database can show each caller or tenant other tables for the same SQL."""
    caller = str(getattr(request.user, "pk", None))
    meta = request.META
    return digest(repr((caller, meta.get("HTTP_HOST"), request.path, meta["QUERY_STRING"])), 32)


def _is_possible(members: Sequence[Member], using: str) -> bool:
    connection = connections[using]
    # A transaction can roll back, and its stamps be given out again for other changes.
    if connection.in_atomic_block or not connection.get_autocommit():
        return False
    return get_settings().FAST_PATHS and all(_is_plain(member.viewset) for member in members)


def _is_plain(viewset: Any) -> bool:
    """Whether ``initial()`` and the audience are all that can refuse a list, or change its feed."""
    if viewset.queryset is None or viewset.throttle_classes:
        return False
    if not RULED_OUT.isdisjoint(traits.own_names(viewset)):
        return False
    return not options.any_can_hide(viewset)


def _standings_now(members: Sequence[Member]) -> Iterator[Standing]:
    headers = None
    for member in members:
        request = member.errand(None, Goal.AUTHORISATION)
        # They are the same for all, and slow to parse.
        headers = request.headers = headers or request.headers
        view = member.initial_view(request)
        rows: Any = view.queryset
        collection = collection_of(view)
        seen = Visibility(collection.audience, rows.model, compat.database_of(rows))
        yield Standing.of(view.request.user, seen, shape_of(collection))
