"""DELETE on a collection, one page of matching records at a time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from django.db import models
from rest_framework.response import Response

from django_fieldspace.api.filters import parameters_of
from django_fieldspace.api.preconditions import collection_changed, validators
from django_fieldspace.api.records import tombstone
from django_fieldspace.api.writes import Writer
from django_fieldspace.models import relations
from django_fieldspace.query import keyset
from django_fieldspace.query.parameters import IGNORED, PAGING, PROJECTION, SORTING, Parameters, QueryError
from django_fieldspace.query.walk import Walk

if TYPE_CHECKING:
    from django_fieldspace.api.viewsets import ResourceViewSet

EMPTY = ' \t\r\n,"[]'


def delete_records(view: ResourceViewSet) -> Response:
    """The token for the next page fixes where it starts, where it ends, and the head of the first page.

    So sending it twice deletes nothing more, and a record written in the meantime is spared.
    """
    _refuse_what_could_widen(parameters_of(view.request))
    writer, feed, paginator = Writer(view), view.feed, view.pages
    rows = view.matching().filter(sync_position__gt=view.filters.since or 0)
    if feed.view.principals:  # What the caller may only read is no part of what they ask to delete.
        rows = rows.filter(feed.view.rows(writable=True))
    paginator.begin(view.request, rows, for_sync=True)
    size, token = paginator.paging.size, paginator.token
    with writer.transaction():
        checked = writer.check_collection()
        if writer.preconditions.fails_none_match(head := feed.head().position):
            raise collection_changed()
        head = token.head if token and token.head else head
        walk = Walk(rows.filter(sync_position__lte=head))
        start, end = token.places if token else (None, None)
        window = walk.rows.filter(keyset.up_to(walk.keys, end)) if end else walk.rows
        page = keyset.read_after(window, walk.keys, start, size)
        end = walk.place_of(page[-1]) if len(page) == size else end
        following = keyset.read_after(walk.rows, walk.keys, end, size) if end else []
        paginator.total = token.total if token else walk.rows.count() if following else len(page)
        keys = _delete(view, walk.rows, [row.pk for row in page])
        writer.stamp(checked)
        writer.announce("delete", keys)
        stamps, etag = feed.last_stamps(keys), feed.head().position
    if following:
        paginator.continue_at((end, walk.place_of(following[-1])), head)
    meta = {name: value for name, value in paginator.get_meta().items() if name != "page"}
    headers = {name: value for name, value in paginator.get_headers().items() if name != "Link"}
    deleted = [tombstone(key, stamps.get(key, etag)) for key in keys]
    return Response(view.envelope(deleted, **meta), headers=headers | validators(etag))


def _refuse_what_could_widen(parameters: Parameters) -> None:
    for name in ("page", "offset"):
        if parameters.get(name) is not None:
            raise QueryError(name, "a DELETE shifts the records that it counts. Use _limit and follow Next-Page.")
    for name, value in parameters.without(SORTING | PROJECTION | IGNORED | (PAGING - {"cursor", "_token"})).pairs:
        if not value.strip(EMPTY) or (name in ("_since", "_before") and value == "null"):
            raise QueryError(name, "it is empty, which a DELETE does not accept. Give a value, or leave it out.")


def _delete(view: ResourceViewSet, matching: models.QuerySet[Any], keys: list[Any]) -> list[Any]:
    """Lock the rows in key order, then delete those that nobody changed in the meantime."""
    for rows in relations.by_keys(view.model, keys, view.feed.using):
        relations.keys_of(rows, lock=True)
    current = {row.pk: row for batch in relations.batches(keys) for row in matching.filter(pk__in=batch)}
    keys = [key for key in keys if key in current]
    with view.acting_as("DELETE", "destroy"):
        view.check_permissions(view.request)
        for key in keys:
            view.check_object_permissions(view.request, current[key])
        for key in keys:
            view.perform_destroy(current[key])
    return keys
