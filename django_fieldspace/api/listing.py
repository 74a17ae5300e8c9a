"""Reads a collection: one head, then the rows and tombstones up to it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from django.http import HttpResponse
from rest_framework.response import Response

from django_fieldspace.api.filters import parameters_of
from django_fieldspace.api.preconditions import Preconditions, collection_changed, not_modified, validators
from django_fieldspace.api.records import Presenter
from django_fieldspace.feed.changes import between
from django_fieldspace.query.conditions import for_tombstones
from django_fieldspace.query.walk import Walk

if TYPE_CHECKING:
    from django_fieldspace.api.resource import Resource


def list_records(view: Resource) -> HttpResponse:
    request, feed, paginator = view.request, view.feed, view.pages
    preconditions, head, filters = Preconditions.parse(request), feed.head(), view.filters
    since = filters.since or 0
    head.require(since)
    changed = preconditions.fails_match(head.position)
    if not changed and preconditions.fails_none_match(head.position):
        return not_modified(head.position)

    rows, presenter = view.matching(head, since), Presenter(view, parameters_of(request))
    paginator.begin(request, rows, for_sync=filters.polling)
    if changed:
        raise collection_changed()
    until = paginator.token.head if paginator.token and paginator.token.head else head.position
    # What is written after the head belongs to the next poll. The first page of a plain list has no
    # such bound, or a row would vanish from it just because it was edited during the request.
    if since:
        bounded = between(rows, head.position_column(since), since, until)
    else:
        bounded = rows.filter(sync_position__lte=until) if filters.polling or paginator.token else rows
    departures = []
    if since >= until and filters.polling:
        bounded = rows.none()
    elif filters.polling:
        departures = feed.departures(since, until, rows if filters.evict else None, head)
    walk = Walk(bounded, [for_tombstones(source, filters) for source in departures])
    if request.method == "HEAD":
        walk.rows = walk.rows.select_related(None).prefetch_related(None).only(*walk.columns)
    else:
        presenter.prepare(walk)
    items = paginator.read(walk, until)
    if since and head.departed > since:
        feed.head().require(since)  # A purge may have committed since the first look.

    headers = paginator.get_headers() | validators(until)
    if request.method == "HEAD":
        return view.headers_only(headers)
    return Response(view.envelope(presenter.present(items), **paginator.get_meta()), headers=headers)
