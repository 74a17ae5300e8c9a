"""Runs a view's handler at most once for each ``Idempotency-Key``, and answers repeats."""

from __future__ import annotations

import copy
import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeVar, cast

from django.db import IntegrityError, transaction
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from rest_framework.permissions import SAFE_METHODS
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import compat
from django_fieldspace.api.collection import Collection, collection_of
from django_fieldspace.api.http import errors, media
from django_fieldspace.api.http.errors import DENIED
from django_fieldspace.api.http.messages import key_or_none, tombstone
from django_fieldspace.api.idempotency.receipts import (
    IdempotencyKey,
    ReceiptStore,
    Repeated,
    StoredResponse,
    keep_raw_body,
    parse_key,
    refuse_key,
)
from django_fieldspace.api.openapi.vocabulary import REPLAYED
from django_fieldspace.api.options import ResourceOptions
from django_fieldspace.api.subrequests import Purpose, StopAfter, context_of
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.api.write import orphaned_files
from django_fieldspace.api.write.keys import find_stored_row
from django_fieldspace.api.write.writer import BEFORE_WRITING, refused_at_commit
from django_fieldspace.backends.transactions import writing
from django_fieldspace.declarations import with_id
from django_fieldspace.models.deletion import ids_of

# Replays must not show a record that the caller has lost since the write

#: A write's response, and the view that made it.
ViewResponse = tuple[StoredResponse, object]


def note_records(responses: Sequence[ViewResponse]) -> list[StoredResponse]:
    """Return the responses, each marked with its record. One query per collection and action."""
    noted = [replace(stored, record_id=_record_in(stored, view)) for stored, view in responses]
    alike: defaultdict[str, list[int]] = defaultdict(list)
    for index, (_, view) in enumerate(responses):
        if noted[index].record_id is not None:
            alike[_kind_of(view)].append(index)
    for indexes in alike.values():
        first: Any = responses[indexes[0]][1]
        collection = collection_of(first)
        model = collection.model
        keys = {index: key_or_none(model, noted[index].record_id) for index in indexes}
        rows = collection.feed.rows().filter(with_id(model, list(keys.values()), "in"))
        seen = ids_of(rows, lock=False)
        for index, key in keys.items():
            noted[index] = replace(noted[index], was_hidden=key not in seen)
    return noted


def as_allowed_now(stored: StoredResponse, view: EnvelopeView) -> StoredResponse:
    """Return the stored response, without any record that the caller can no longer see.

    The caller must still learn that the write was applied, so a lost record becomes a tombstone.
    """
    if not isinstance(view, ResourceOptions):
        return stored
    collection = collection_of(view)
    if stored.status >= 400:
        return _with_existing_if_readable(stored, collection)
    if stored.record_id is None or _may_see(stored, collection):
        return stored
    stamp = _value_at(stored.body, "data", "last_modified") or 0
    headers = {**stored.headers, "Content-Type": media.CONTENT_TYPE}
    headers.pop("Content-Length", None)
    status = 201 if stored.status == 201 else 200
    return StoredResponse(status, headers, view.envelope(tombstone(stored.record_id, stamp)))


def existing_in(body: object) -> Any:
    """Return the ``existing`` record of a 409 or a 412."""
    return _value_at(_details_of(body), "existing")


def ids_in(body: object) -> set[str]:
    """Return the ids of the live records in a response's body."""
    data = _value_at(body, "data")
    records = data if isinstance(data, list) else [data]
    return {str(_value_at(item, "id")) for item in records if not _value_at(item, "deleted")}


def _may_see(stored: StoredResponse, collection: Collection) -> bool:
    key = key_or_none(collection.model, stored.record_id)
    feed = collection.feed
    row = find_stored_row(collection, key)
    if row is None:  # Then the caller is one who gets its tombstone.
        return key in feed.last_stamps([key])
    if stored.was_hidden:
        rows = collection.model._base_manager.using(feed.using).filter(pk=row.pk)
        return any(map(feed.visibility.reads, rows))
    purpose = Purpose.DELETED_ROW if row.deleted else None
    if collection.hooks.ask("retrieve", key, StopAfter.GUARDS, purpose).is_allowed():
        return True
    return _may_still_write(collection, key)


def _may_still_write(collection: Collection, key: object) -> bool:
    """Whether a caller who may not read the record could still write it.

    A project's own handler cannot be asked, since it would run.
    """
    action = collection.hooks.option("action")
    if action not in collection.hooks.traits.plain_writes:
        return False
    if action == "create":
        return collection.feed.find(key) is not None
    try:
        collection.writable_row()
    except (*DENIED, type(collection.not_found())):
        return False
    return True


def _with_existing_if_readable(stored: StoredResponse, collection: Collection) -> StoredResponse:
    key = key_or_none(collection.model, _value_at(existing_in(stored.body), "id"))
    if key is not None and collection.retrieved(key):
        return stored
    body = copy.deepcopy(stored.body)
    del _details_of(body)["existing"]
    return replace(stored, body=body)


def _record_in(stored: StoredResponse, view: object) -> str | None:
    if not isinstance(view, ResourceOptions) or stored.status >= 400:
        return None
    if view.action in ("destroy", "destroy_collection"):  # These show only tombstones.
        return None
    record_id = view.kwargs.get(view.lookup_url_kwarg or view.lookup_field)
    if record_id is None and view.action == "create":
        in_location = stored.headers.get("Location", "").rpartition("/")[2]
        record_id = (
            _value_at(stored.body, "data", "id") or _value_at(stored.body, "id") or in_location
        )
    if not record_id or key_or_none(collection_of(view).model, record_id) is None:
        return None
    return str(record_id)


def _kind_of(view: Any) -> str:
    """Return a key that is the same for views which have the same rows."""
    kwargs = {**view.kwargs, view.lookup_url_kwarg or view.lookup_field: None}
    return repr((id(type(view)), view.action, kwargs, view.request.GET.urlencode()))


def _details_of(body: object) -> Any:
    """Return an error's details. Kinto's errors have theirs at the top."""
    return _value_at(body, "error", "details") or _value_at(body, "details")


def _value_at(body: object, *path: str) -> Any:
    for name in path:
        body = body.get(name) if isinstance(body, Mapping) else None
    return body


# Running the handler

ViewT = TypeVar("ViewT", bound=Callable[..., Any])
LastStep = Callable[[HttpResponseBase], HttpResponseBase]

#: Holds what remains to be done once the project's ``dispatch()`` has returned.
LAST_STEPS = "fieldspace_last_steps"
#: These tell of the server now, and not of the write.
NOT_STORED = ("Alert", "Backoff")


def honour_key(view: EnvelopeView, database: Callable[[], str], *, is_ours: bool = False) -> None:
    """Make the view honour ``Idempotency-Key``. Call this at the end of ``initial()``.

    ``database`` gives the alias that is written to.

    If the request has a key, its handler runs in a transaction that also stores its response, of
    whatever shape. A response of 400 or more rolls that back. A repeat passes through all of
    ``initial()``, and then gets the stored response without the handler being run.

    ``is_ours`` says that the handler writes only inside ``write_transaction()``, with none of the
    project's code round that. The transaction then waits until the write is authorised.
    """
    request = view.request
    method = str(request.method).lower()
    handler = getattr(view, method, None)
    if request.method in SAFE_METHODS or handler is None or context_of(request).is_internal:
        return
    batch = context_of(request).batch
    if batch:  # The key is the batch's.
        if batch.first_response:
            setattr(view, method, functools.partial(_raise_repeated, view, batch.first_response))
        return
    if not is_ours:
        keep_raw_body(request)
    key = parse_key(request)
    if key:
        setattr(view, method, functools.partial(_handle, view, handler, key, database, is_ours))


def storing_dispatch_edits(view: ViewT) -> ViewT:
    """Wrap the view function of a class with its own ``dispatch()``, which edits after the commit.

    What that sends is added to the receipt. A repeat that comes sooner is edited anew.
    """

    @functools.wraps(view)
    def keep(request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        last_steps: list[LastStep] = []
        setattr(request, LAST_STEPS, last_steps)
        response: HttpResponseBase = view(request, *args, **kwargs)
        if last_steps and response.status_code < 400:
            return last_steps[0](response)
        return response

    return cast(ViewT, keep)


def _raise_repeated(
    view: EnvelopeView, first: StoredResponse, /, *args: Any, **kwargs: Any
) -> None:
    raise Repeated([as_allowed_now(first, view)])


def _handle(
    view: EnvelopeView,
    handler: Callable[..., Response],
    key: IdempotencyKey,
    database: Callable[[], str],
    is_ours: bool,
    request: Request,
    /,
    *args: Any,
    **kwargs: Any,
) -> HttpResponseBase:
    def respond() -> HttpResponseBase:
        return view.finalize_response(request, handler(request, *args, **kwargs), *args, **kwargs)

    receipts = ReceiptStore(key, database())
    last_steps: list[LastStep] = getattr(request, LAST_STEPS, [])
    try:
        response = KeyedWrite(view, receipts).run(respond, is_ours=is_ours)
        if response.status_code < 400:
            last_steps.append(functools.partial(_store_edited, receipts))
    except Repeated as repeated:
        first, *edited = repeated.answers
        allowed = as_allowed_now(first, view)
        response = _replay(view, allowed)
        if edited and allowed is first:
            last_steps.append(lambda response: _replay(view, edited[0]))
    _skip_next_finalizing(view)
    return response


def _skip_next_finalizing(view: EnvelopeView) -> None:
    """Skip the view's next ``finalize_response()``, whose edits are in the response already."""

    def skip(request: Request, response: Response, /, *args: Any, **kwargs: Any) -> Response:
        del vars(view)["finalize_response"]
        return response

    vars(view)["finalize_response"] = skip


def _store_edited(receipts: ReceiptStore, response: HttpResponseBase) -> HttpResponseBase:
    if isinstance(response, HttpResponse):
        receipts.add_edited_response(_to_stored(response))
    return response


class KeyedWrite:
    """Runs a write and stores its receipt, in one transaction. Raises ``Repeated`` for a repeat."""

    def __init__(self, view: EnvelopeView, receipts: ReceiptStore) -> None:
        self.view = view
        self.receipts = receipts
        self._transaction = ExitStack()
        self._is_open = False

    def run(self, respond: Callable[[], HttpResponseBase], *, is_ours: bool) -> HttpResponseBase:
        """Run the write. On a 4xx, look for a receipt again: a retry may have just committed."""
        self.receipts.begin()
        setattr(compat.django_request(self.view.request), BEFORE_WRITING, self._open)
        try:
            response = self._write(respond, is_ours=is_ours)
        except errors.PROTECTED:
            self.receipts.stop_if_repeated()
            raise
        except IntegrityError as error:
            self.receipts.stop_if_repeated()
            raise refused_at_commit() from error
        except Exception as error:
            if errors.describe(error).status < 500:
                self.receipts.stop_if_repeated()
            raise
        if response.status_code >= 400:
            self.receipts.stop_if_repeated()
        return response

    def _write(self, respond: Callable[[], HttpResponseBase], *, is_ours: bool) -> HttpResponseBase:
        using = self.receipts.using
        with orphaned_files.removed_on_failure(), self._transaction:
            if not is_ours:
                self._open(using)
            response = respond()
            if response.status_code < 400:
                self._open(using)  # A success that changed nothing must not change something later.
                self.receipts.store(note_records([(_to_stored(response), self.view)]))
            elif self._is_open:
                transaction.set_rollback(True, using)
        return response

    def _open(self, using: str) -> None:
        if using != self.receipts.using:
            problem = "this view chooses its database as it goes, so no receipt can be kept there."
            raise refuse_key(400, f"{problem} Nothing was written. Send the request without a key.")
        if not self._is_open:
            self._transaction.enter_context(writing(using))
            self._is_open = True
            self.receipts.claim()


def _to_stored(response: HttpResponseBase) -> StoredResponse:
    """Return the response's stored form. It stays unrendered: middleware may edit ``data``."""
    if not isinstance(response, HttpResponse):
        problem = "this action streams its response, which cannot be stored."
        raise refuse_key(400, f"{problem} Nothing was written. Send the request without a key.")
    is_json = False
    body: Any
    if not isinstance(response, Response) or response.is_rendered:
        body = response.content.decode("latin-1")
    elif isinstance(response.accepted_renderer, media.JSONRenderer):
        is_json = True
        body = response.data
    else:
        body = bytes(response.rendered_content).decode("latin-1")
    headers = {name: value for name, value in response.items() if name not in NOT_STORED}
    return StoredResponse(response.status_code, headers, body, is_json)


def _replay(view: EnvelopeView, stored: StoredResponse) -> HttpResponseBase:
    response: Any
    if stored.is_json:
        response = Response(stored.body, stored.status)
    else:
        response = HttpResponse(stored.body.encode("latin-1"), status=stored.status)
    response = EnvelopeView.finalize_response(view, view.request, response)
    response.accepted_renderer = media.JSONRenderer()
    for name, value in {**stored.headers, REPLAYED: "true"}.items():
        response[name] = value
    replayed: HttpResponseBase = response
    return replayed
