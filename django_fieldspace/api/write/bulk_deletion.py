"""DELETE on a collection, one page of matching records at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from django.db import models
from django.http import Http404
from rest_framework import exceptions

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.filters import limiting_filters
from django_fieldspace.api.http.messages import Reply, collection_changed, tombstone, validators
from django_fieldspace.api.subrequests import Declined, Purpose
from django_fieldspace.api.write.writer import (
    check_collection,
    send_committed,
    stamp_writes,
    write_transaction,
)
from django_fieldspace.declarations import id_of, with_id
from django_fieldspace.models import deletion
from django_fieldspace.query import keyset, parameters
from django_fieldspace.query.keyset import SortValues, Walk
from django_fieldspace.query.paging import Token
from django_fieldspace.query.parameters import Parameters, QueryError

#: What a value is made of when a client's variable was empty.
EMPTY = ' \t\r\n,"[]'
#: The parameters that choose no records.
HARMLESS = (
    parameters.SORTING
    | parameters.PROJECTION
    | parameters.IGNORED
    | (parameters.PAGING - {"cursor", "_token"})
)


@dataclass(frozen=True)
class DeletionPage:
    """The records that one request deletes."""

    keys: list[Any]
    #: Of all the pages.
    total: int
    #: Where the next page starts and ends, if there is one.
    following: tuple[SortValues | None, SortValues] | None


def delete_records(collection: Collection) -> Reply:
    """Delete one page of matching records, as a list and then a destroy of each would.

    The token for the next page fixes where it starts and ends, and the first page's head. So
    sending it twice deletes nothing more, and a record written in the meantime is spared.
    """
    _refuse_what_could_widen(collection.parameters)
    feed = collection.feed
    rows = _deletable(collection)
    paginator = collection.hooks.get_paginator()
    paginator.begin(collection.request, rows, for_sync=True)
    token = paginator.token
    head = feed.head().position
    if collection.preconditions.fails_none_match(head):
        raise collection_changed()
    if token and token.head:
        head = token.head
    # The client's filters run before any lock is taken.
    with limiting_filters(collection.parameters, feed.using):
        page = _page_to_delete(Walk(rows.filter(sync_position__lte=head)), paginator.size, token)

    with write_transaction(collection):
        checked_head = check_collection(collection)
        keys = _delete(collection, _lock_unchanged(collection, page.keys, head))
        stamp_writes(collection, checked_head)
        send_committed(collection, "delete", keys)
        stamps = feed.last_stamps(keys)
        etag = feed.head().position

    paginator.total = page.total
    if page.following:
        paginator.continue_at(page.following, head)
    meta = paginator.get_meta()
    meta.pop("page", None)
    headers = paginator.get_headers() | validators(etag)
    headers.pop("Link", None)
    return Reply([tombstone(key, stamps.get(key, etag)) for key in keys], headers, meta=meta)


def _refuse_what_could_widen(asked: Parameters) -> None:
    """Refuse parameters that could make a DELETE match more than the client meant."""
    for name in ("page", "offset"):
        if asked.get(name) is not None:
            problem = "a DELETE shifts the records that it counts."
            raise QueryError(name, f"{problem} Use _limit and follow Next-Page.")
    for name, value in asked.without(HARMLESS).pairs:
        is_null_bound = name in ("_since", "_before") and value == "null"
        if is_null_bound or not value.strip(EMPTY):
            problem = "it is empty, which a DELETE does not accept."
            raise QueryError(name, f"{problem} Give a value, or leave it out.")


def _deletable(collection: Collection) -> models.QuerySet[Any]:
    """Return the matching rows, without those that the caller may only read."""
    listed = collection.as_listed()
    rows = listed.matching().filter(sync_position__gt=listed.filters.since or 0)
    if collection.feed.narrowed:
        rows = rows.filter(pk__in=collection.feed.queryset.values("pk"))
    return rows.filter(collection.writable.rows(writable=True))


def _page_to_delete(walk: Walk, size: int, token: Token | None) -> DeletionPage:
    """Return the ids to delete now, and the bounds of the next page."""
    walk.fetch_only_keys()
    start, end = token.last_values if token else (None, None)
    within = walk.rows.filter(keyset.up_to(walk.keys, end)) if end else walk.rows
    page = keyset.read_after(within, walk.keys, start, size)
    if len(page) == size:
        end = walk.sort_values_of(page[-1])
    next_page = keyset.read_after(walk.rows, walk.keys, end, size) if end else []
    if token:
        total = token.total
    elif next_page:
        total = walk.rows.count()
    else:
        total = len(page)
    following = (end, walk.sort_values_of(next_page[-1])) if next_page else None
    return DeletionPage([id_of(row) for row in page], total, following)


def _lock_unchanged(collection: Collection, keys: list[Any], head: int) -> list[Any]:
    """Lock the rows in key order, and leave out those that were changed in the meantime."""
    locked: set[Any] = set()
    for rows in deletion.by_ids(collection.model, keys, collection.feed.using):
        locked |= deletion.ids_of(rows.filter(sync_position__lte=head), lock=True)
    return [key for key in keys if key in locked]


def _delete(collection: Collection, keys: list[Any]) -> list[Any]:
    """Destroy each record, and return the ids that are gone, perhaps by another's cascade."""
    for key in keys:
        try:
            response = collection.hooks.continue_as("destroy", key, Purpose.BULK_DELETE)
        except (exceptions.NotFound, Http404):
            continue
        if response.status_code >= 400:
            raise Declined(response)
    remaining: set[Any] = set()
    for batch in deletion.batches(keys):
        rows = collection.feed.rows().filter(with_id(collection.model, batch, "in"))
        remaining |= deletion.ids_of(rows, lock=False)
    return [key for key in keys if key not in remaining]
