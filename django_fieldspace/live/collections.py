"""A viewset's collection as a source."""

from __future__ import annotations

import copy
import functools
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from django.core.exceptions import EmptyResultSet
from django.utils import timezone, translation

from django_fieldspace.api.filters import parameters_of
from django_fieldspace.api.records import Presenter
from django_fieldspace.api.resource import Resource
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import ResyncRequired
from django_fieldspace.feed.activity import readers_moved
from django_fieldspace.feed.changes import Selection
from django_fieldspace.feed.cursor import Cursor
from django_fieldspace.live.sources import Source, Subscription, Update, event
from django_fieldspace.query.clauses import statement_key
from django_fieldspace.query.conditions import for_tombstones
from django_fieldspace.query.parameters import PAGING, SORTING, QueryError
from django_fieldspace.query.walk import Gone


@dataclass(frozen=True)
class Place:
    position: int = 0
    began: int = 0
    #: The first read is reported even if it finds nothing, which tells the client that they are caught up.
    opening: bool = False
    #: The client has no copy yet, so needs no tombstone from before now.
    fresh: bool = False
    #: Where the caller's audience last changed. Polling refuses a cursor before it.
    joined: int = 0


@dataclass
class Changes(Update):
    place: Place
    #: None when there is nothing to say.
    records: Sequence[dict[str, Any]] | None = None

    def body(self) -> dict[str, Any]:
        return {"data": self.records, "cursor": str(self.place.position), "has_more": self.has_more}

    def as_events(self) -> bytes:
        return b"" if self.records is None else event("changes", self.body(), self.place.position)

    def as_messages(self) -> list[dict[str, Any]]:
        return [] if self.records is None else [{"type": "changes", **self.body()}]


@dataclass
class Resync(Update):
    reason: str = ""

    def body(self) -> dict[str, Any]:
        message = f"{ResyncRequired(self.reason)} Drop your copy: the whole collection follows."
        return {"code": "resync_required", "reason": self.reason, "message": message}

    def as_events(self) -> bytes:
        return event("resync", self.body(), 0)

    def as_messages(self) -> list[dict[str, Any]]:
        return [{"type": "resync", **self.body()}]


class CollectionSource(Source):
    def __init__(self, view: Resource) -> None:
        self.filters, rows = view.filters, view.matching()
        # Streams of many callers share this feed, so it must not remember an audience for one of them.
        self.feed = copy.copy(view.feed)
        self.feed.view = copy.copy(view.feed.view)
        self.has_readers, self.feed.view.reader = view.feed.view.reader is not None, None
        self.presenter = Presenter(view, parameters_of(view.request))
        self.rows = self.presenter.narrow(rows.order_by())
        self.evicts = rows.query.where != self.feed.rows().query.where
        self.zone, self.language = timezone.get_current_timezone(), translation.get_language()
        self.key = self._key(view)

    def _key(self, view: Resource) -> Hashable:
        """The caller is part of it, unless the SQL and the serializer's fields are all that shapes a record."""
        statement: Hashable = ""
        with suppress(EmptyResultSet):
            statement = statement_key(*self.rows.query.get_compiler(self.feed.using).as_sql()) or object()
        request, caller = view.request, None
        prefetches = self.rows._prefetch_related_lookups  # type: ignore[attr-defined]
        if prefetches or not (view.blueprint and self.presenter.is_plain):
            credentials = request.headers.get("Authorization"), request.query_params.get("ticket")
            caller = (getattr(request.user, "pk", None), *credentials)
        asked = parameters_of(request).without({"_since", "ticket"})
        serializer = self.presenter.serializer
        output: tuple[Any, ...] = type(serializer), tuple(serializer.fields), str(self.zone), self.language
        origin = type(view).__qualname__, request.build_absolute_uri(request.path).rstrip("/").rpartition("/")[0]
        return self.feed.using, self.feed.view.fingerprint, statement, asked, output, origin, caller

    def read(self, place: Place) -> Update:
        tombstones = functools.partial(for_tombstones, filters=self.filters)
        selection = Selection(self.rows, self.evicts, tombstones, place.fresh)
        try:
            changes, cursor, has_more = self.feed.read(
                Cursor(place.position, place.began, ""), get_settings().POLL_PAGE_SIZE, selection
            )
        except ResyncRequired as error:
            return self.restart(error.reason, place.joined)
        with timezone.override(self.zone), translation.override(self.language):
            records = self.presenter.present([item.row or Gone(item.id, item.last_modified) for item in changes])
        # Read last: a change of audience that is not found here is later than the cursor.
        speaks = bool(records or place.opening or (place.began and not has_more))
        moved = readers_moved(self.feed.model, self.feed.using, place.position) if self.has_readers else ()
        reached = replace(place, position=cursor.position, began=cursor.began, opening=False)
        reached = reached if has_more else Place(max(cursor.position, place.joined))
        return Changes(reached, has_more, dict(moved), records if speaks else None)

    def restart(self, reason: str, joined: int) -> Update:
        return Resync(Place(opening=True, fresh=True, joined=joined), has_more=True, reason=reason)


def subscribe(view: Resource, resume: int | None, caller: str | None) -> Subscription:
    for name, _ in parameters_of(view.request).pairs:
        if name in PAGING | SORTING | {"_before"}:
            raise QueryError(name, "a stream sends changes in the order that they were made. Leave it out.")
    head, source = view.feed.head(), CollectionSource(view)
    since = source.filters.since if resume is None else resume
    joined = head.limits["access_changed"]
    greeting, start = None, Place(since or 0, opening=True, fresh=since is None, joined=0 if since else joined)
    try:
        head.require(since or 0)
    except ResyncRequired as error:
        greeting = source.restart(error.reason, joined)
    return Subscription(source, greeting.place if greeting else start, caller, view.feed.view.reader, joined, greeting)
