"""Answers a list, a poll, or a GET of one record."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any, TypeVar, cast

from django.db import models
from django.http import HttpResponseBase
from rest_framework import exceptions

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.fastpath import caches
from django_fieldspace.api.fastpath.presenter import log_way
from django_fieldspace.api.filters import limiting_filters
from django_fieldspace.api.http.messages import (
    ANY,
    Record,
    Reply,
    collection_changed,
    is_tombstone,
    record_changed,
    tombstone,
    validators,
)
from django_fieldspace.api.read import pages
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.api.subrequests import StopAfter, reach
from django_fieldspace.declarations import id_of
from django_fieldspace.feed.cursor import Selection, Span
from django_fieldspace.query.filters import Filters, for_tombstones
from django_fieldspace.query.keyset import Walk
from django_fieldspace.query.sorting import Projection

ViewT = TypeVar("ViewT", bound=Callable[..., Any])

DEFERRED_EDITS = "_fieldspace_deferred_edits"


def list_records(collection: Collection) -> Reply:
    """Answer a list or a poll: read one head, then the rows and tombstones up to it."""
    reach(StopAfter.GUARDS, collection.request)
    preconditions = collection.preconditions
    unchanged = caches.unchanged_position(collection)
    if unchanged is not None:
        return Reply(None, validators(unchanged), 304)
    head = collection.feed.head()
    caches.remember(collection, head)
    filters = collection.filters
    since = filters.since or 0
    head.require(since)  # Before a 304 could call a refused cursor current.
    changed = preconditions.fails_match(head.position)
    if not changed and preconditions.fails_none_match(head.position):
        return Reply(None, validators(head.position), 304)

    rows = collection.matching(head, since)
    presenter = collection.page_presenter()
    deferred = defer_edits(collection.request, presenter)
    paginator = collection.hooks.get_paginator()
    paginator.begin(collection.request, rows, for_sync=filters.polling)
    if changed:  # After all that could be a 400.
        raise collection_changed()

    token = paginator.token
    until = token.head if token and token.head else head.position
    # What is written after the head belongs to the next poll. The first page of a plain list has no
    # such bound, or a row would vanish from it just because it was edited during the request.
    is_bounded = filters.polling or token is not None
    span = Span(since, until if is_bounded else None, trusted=since)
    with collection.feed.reading(head, _selection(rows, filters), span) as window:
        walk = Walk(window.rows, window.departures, window.narrow_to_page)
        if collection.wants_only_headers:
            walk.fetch_only_keys()
            _read(collection, walk, until)
            return Reply(None, paginator.get_headers() | validators(until))
        _prepare(collection, presenter, walk)
        records = _page_that_fits(collection, presenter, walk, until)
    if not filters.polling and presenter.can_hide:
        records = [record for record in records if not is_tombstone(record)]
    if deferred:
        deferred.note(records, polling=filters.polling)
    return Reply(records, paginator.get_headers() | validators(until), meta=paginator.get_meta())


def _prepare(collection: Collection, presenter: Presenter, walk: Walk) -> None:
    """Choose how the walk fetches its rows."""
    presenter.prepare(walk)
    log_way(collection.hooks.viewset, presenter, walk)
    walk.fetcher = pages.FittingFetcher(walk.fetcher)


def _page_that_fits(
    collection: Collection, presenter: Presenter, walk: Walk, until: int
) -> Sequence[Record]:
    paginator = collection.hooks.get_paginator()

    def read(size: int) -> Sequence[Record]:
        if size < paginator.size:
            paginator.shorten(size)
        records = presenter.present(_read(collection, walk, until))
        pages.require_sendable(records)
        return records

    return pages.shrinking(read, paginator.size)


def _read(collection: Collection, walk: Walk, until: int) -> list[Any]:
    with limiting_filters(collection.parameters, collection.feed.using):
        return collection.hooks.get_paginator().read(walk, until)


def _selection(rows: models.QuerySet[Any], filters: Filters) -> Selection:
    narrow = functools.partial(for_tombstones, filters=filters) if filters.polling else None
    return Selection(rows, filters.evict, narrow, by_position=False)


def retrieve_record(collection: Collection) -> Reply:
    preconditions = collection.preconditions
    try:
        row = collection.hooks.get_object()
    except exceptions.NotFound:
        if preconditions.match == ANY:
            raise record_changed(None, exists=False) from None
        raise
    reach(StopAfter.GUARDS, collection.request)
    headers = validators(row.last_modified)
    if preconditions.fails_match(row.last_modified):
        raise record_changed(collection.readable(id_of(row)), exists=True)
    if preconditions.fails_none_match(row.last_modified):
        return Reply(None, headers, 304)
    presenter = collection.presenter(row, collection.parameters)
    deferred = defer_edits(collection.request, presenter)
    record = presenter.record(row)
    collection.retrieved_row = row
    if deferred:
        deferred.note([record], polling=False)
    return Reply(record, headers, permissions=collection.sharing.shown(row))


# Responses that the project's own code can edit after we have made them


class DeferredEdits:
    """What is done to a response after the project's own code has edited it.

    That code may hide a record by any of its fields, so it gets them all, and the client's
    projection is applied afterwards. A record that it takes out of a poll becomes a tombstone.
    """

    def __init__(self, projection: Projection | None) -> None:
        self._projection = projection
        self._names: set[str] = set()
        self._polled: dict[str, int] = {}

    def note(self, records: Sequence[Record], *, polling: bool) -> None:
        if self._projection:
            self._names = {name for record in records for name in record}
        if polling:
            self._polled = {record["id"]: record["last_modified"] for record in records}

    def finished(self, data: Any) -> Any:
        if isinstance(data, Mapping):
            return self._projected(data)
        if not isinstance(data, Sequence) or not all(isinstance(item, Mapping) for item in data):
            return data
        return [*map(self._projected, data), *self._left_out(data)]

    def _projected(self, record: Any) -> Any:
        if self._projection is None or is_tombstone(record):
            return record
        added = {name: value for name, value in record.items() if name not in self._names}
        return self._projection.apply(record) | added

    def _left_out(self, records: Sequence[Record]) -> list[Record]:
        if not all("id" in record for record in records):  # Then nothing tells which are left.
            return []
        kept = {str(record["id"]) for record in records}
        return [tombstone(key, stamp) for key, stamp in self._polled.items() if key not in kept]


def defer_edits(request: Any, presenter: Presenter) -> DeferredEdits | None:
    """Have the presenter make whole records, if the view has ``applying_deferred_edits()``."""
    waiting: list[DeferredEdits] | None = getattr(request, DEFERRED_EDITS, None)
    if waiting is None:
        return None
    waiting[:] = [DeferredEdits(presenter.projection)]
    presenter.projection = None
    return waiting[0]


def applying_deferred_edits(view: ViewT) -> ViewT:
    """Wrap a view function, to apply ``DeferredEdits`` after all of the viewset's own code."""

    @functools.wraps(view)
    def finish(request: Any, *args: Any, **kwargs: Any) -> HttpResponseBase:
        waiting: list[DeferredEdits] = []
        setattr(request, DEFERRED_EDITS, waiting)
        response: HttpResponseBase = view(request, *args, **kwargs)
        body = getattr(response, "data", None)
        is_enveloped = isinstance(body, MutableMapping) and "data" in body
        if waiting and is_enveloped and response.status_code == 200:
            envelope = cast(MutableMapping[str, Any], body)
            envelope["data"] = waiting[0].finished(envelope["data"])
        return response

    return cast(ViewT, finish)
