"""Keeps a repeat from showing a record that the caller has lost since the write."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from django_fieldspace.api import stock
from django_fieldspace.api.collection import AboutDeleted, Collection, collection_of
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import DENIED
from django_fieldspace.api.http.inner import Goal
from django_fieldspace.api.http.replies import tombstone
from django_fieldspace.api.http.views import EnvelopeView
from django_fieldspace.api.ids import key_or_none
from django_fieldspace.api.options import ResourceOptions
from django_fieldspace.api.receipts.ledger import Kept
from django_fieldspace.api.write import locks
from django_fieldspace.api.write.transactions import HANDLERS
from django_fieldspace.declarations import with_id
from django_fieldspace.models.relations import ids_of

#: A write's response, and the view that made it.
Made = tuple[Kept, object]


def note_records(made: Sequence[Made]) -> list[Kept]:
    """Say which record each response shows. It takes one query for each collection and action."""
    noted = [replace(kept, record_id=_record_in(kept, view)) for kept, view in made]
    alike: defaultdict[str, list[int]] = defaultdict(list)
    for index, (_, view) in enumerate(made):
        if noted[index].record_id is not None:
            alike[_kind_of(view)].append(index)
    for indexes in alike.values():
        first: Any = made[indexes[0]][1]
        collection = collection_of(first)
        model = collection.model
        keys = {index: key_or_none(model, noted[index].record_id) for index in indexes}
        rows = collection.feed.rows().filter(with_id(model, list(keys.values()), "in"))
        seen = ids_of(rows, lock=False)
        for index, key in keys.items():
            noted[index] = replace(noted[index], was_hidden=key not in seen)
    return noted


def as_allowed_now(kept: Kept, view: EnvelopeView) -> Kept:
    """The caller must learn that the write was applied. A lost record shows as in the feed."""
    if not isinstance(view, ResourceOptions):
        return kept
    collection = collection_of(view)
    if kept.status >= 400:
        return _with_existing_if_readable(kept, collection)
    if kept.record_id is None or _may_see(kept, collection):
        return kept
    stamp = _member(kept.body, "data", "last_modified") or 0
    headers = {**kept.headers, "Content-Type": media.CONTENT_TYPE}
    headers.pop("Content-Length", None)
    status = 201 if kept.status == 201 else 200
    return Kept(status, headers, view.envelope(tombstone(kept.record_id, stamp)))


def existing_in(body: object) -> Any:
    """The record in a 409 or a 412."""
    return _member(_details_of(body), "existing")


def ids_in(body: object) -> set[str]:
    """Those of a record or a page."""
    data = _member(body, "data")
    records = data if isinstance(data, list) else [data]
    return {str(_member(item, "id")) for item in records if not _member(item, "deleted")}


def _may_see(kept: Kept, collection: Collection) -> bool:
    key = key_or_none(collection.model, kept.record_id)
    feed = collection.feed
    holder = locks.peek(collection, key)
    if holder is None:  # Then the caller is one who gets its tombstone.
        return key in feed.last_stamps([key])
    if kept.was_hidden:
        stored = collection.model._base_manager.using(feed.using).filter(pk=holder.pk)
        return any(map(feed.visibility.reads, stored))
    brief = AboutDeleted() if holder.deleted else None
    if collection.hooks.ask("retrieve", key, Goal.AUTHORISATION, brief=brief).is_allowed():
        return True
    return _may_still_write(collection, key)


def _may_still_write(collection: Collection, key: object) -> bool:
    """For one who may write and not read. A project's own handler cannot be asked: it would run."""
    action = collection.hooks.option("action")
    if action not in HANDLERS or stock.overrides(collection.hooks.viewset, *HANDLERS[action]):
        return False
    if action == "create":
        return collection.feed.find(key) is not None
    try:
        collection.writable_row()
    except (*DENIED, type(collection.not_found())):
        return False
    return True


def _with_existing_if_readable(kept: Kept, collection: Collection) -> Kept:
    key = key_or_none(collection.model, _member(existing_in(kept.body), "id"))
    if key is not None and collection.retrieved(key):
        return kept
    body = copy.deepcopy(kept.body)
    del _details_of(body)["existing"]
    return replace(kept, body=body)


def _record_in(kept: Kept, view: object) -> str | None:
    if not isinstance(view, ResourceOptions) or kept.status >= 400:
        return None
    if view.action in ("destroy", "destroy_collection"):  # These show only tombstones.
        return None
    record_id = view.kwargs.get(view.lookup_url_kwarg or view.lookup_field)
    if record_id is None and view.action == "create":
        in_location = kept.headers.get("Location", "").rpartition("/")[2]
        record_id = _member(kept.body, "data", "id") or _member(kept.body, "id") or in_location
    if not record_id or key_or_none(collection_of(view).model, record_id) is None:
        return None
    return str(record_id)


def _kind_of(view: Any) -> str:
    """Views of one kind have the same rows."""
    kwargs = {**view.kwargs, view.lookup_url_kwarg or view.lookup_field: None}
    return repr((id(type(view)), view.action, kwargs, view.request.GET.urlencode()))


def _details_of(body: object) -> Any:
    """Kinto's errors have theirs at the top."""
    return _member(body, "error", "details") or _member(body, "details")


def _member(body: object, *path: str) -> Any:
    for name in path:
        body = body.get(name) if isinstance(body, Mapping) else None
    return body
