"""Reads a collection: one head, then the rows and tombstones up to it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from django.db import models
from django.http import HttpResponse
from rest_framework.response import Response

from django_fieldspace.api.filters import parameters_of
from django_fieldspace.api.preconditions import Preconditions, collection_changed, validators
from django_fieldspace.api.records import Presenter
from django_fieldspace.query.conditions import for_tombstones
from django_fieldspace.query.filters import Filters
from django_fieldspace.query.walk import Walk

if TYPE_CHECKING:
    from django_fieldspace.api.resource import Resource


def list_records(view: Resource) -> HttpResponse:
    request, feed, paginator = view.request, view.feed, view.pages
    head = feed.head()
    filters, rows = view.query(head)
    paginator.begin(request, rows, for_sync=filters.polling)
    presenter = Presenter(view.get_serializer(), feed.model, parameters_of(request))
    preconditions = Preconditions.parse(request.headers)

    head.require(filters.since or 0)
    if preconditions.fails_match(head.position):
        raise collection_changed()
    if preconditions.fails_none_match(head.position):
        return Response(status=304, headers=validators(head.position))

    until = paginator.token.head if paginator.token and paginator.token.head else head.position
    if filters.since is not None and filters.since >= until:
        rows = rows.none()
    # What is written after the head belongs to the next poll. The first page of a plain list has no
    # such bound, or a row would vanish from it just because it was edited during the request.
    bounded = rows.filter(sync_position__lte=until) if filters.polling or paginator.token else rows
    walk = Walk(bounded, _tombstones(view, filters, rows, until))
    if request.method == "HEAD":
        walk.rows = walk.rows.select_related(None).prefetch_related(None).only(*walk.columns)
    else:
        walk.rows = presenter.narrow(walk.rows, walk.columns)
    items = paginator.read(walk, until)
    if filters.since and filters.since < until:
        feed.head().require(filters.since)  # A purge may have committed since the first look.

    headers = paginator.get_headers() | validators(until)
    if request.method == "HEAD":
        return view.headers_only(headers)
    return Response(view.envelope(presenter.present(items), **paginator.get_meta()), headers=headers)


def _tombstones(view: Resource, filters: Filters, rows: models.QuerySet[Any], until: int) -> list[models.QuerySet[Any]]:
    if not filters.polling or (filters.since or 0) >= until:
        return []
    sources = view.feed.departures(filters.since or 0, until, rows if filters.evict else None)
    return [for_tombstones(source, filters) for source in sources]
