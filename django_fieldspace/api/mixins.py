"""A viewset's standard actions. Each handler hands its request's collection to the core."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

from django.http import HttpResponse
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api import subrequests, traits
from django_fieldspace.api.collection import collection_of
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.messages import NotModified, Reply
from django_fieldspace.api.read.records import list_records, retrieve_record
from django_fieldspace.api.subrequests import Declined, context_of
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.api.write import placement, relations
from django_fieldspace.api.write.bulk_deletion import delete_records
from django_fieldspace.api.write.keys import stop_if_about_deleted_row
from django_fieldspace.api.write.submission import envelope_of, parse_forced
from django_fieldspace.api.write.writer import (
    Outcome,
    Unstamped,
    Writer,
    parse_behavior,
    patch_reply,
    whole_reply,
    write_transaction,
)


@traits.register
class ListModelMixin:
    """Lists and polls. A sync or a stream answers inside it, so a project's ``list()`` runs too."""

    def list(self, request: Request, *args: Any, **kwargs: Any) -> HttpResponse:
        answer = context_of(request).answer_list
        # The project's code may hand the request on to another viewset's list.
        if answer and getattr(request, subrequests.VIEW) is self:
            return answer(self)
        return self._answer_list()

    def _answer_list(self: Any) -> HttpResponse:
        return respond(self, list_records(collection_of(self)))


@traits.register
class RetrieveModelMixin:
    def retrieve(self: Any, request: Request, *args: Any, **kwargs: Any) -> HttpResponse:
        return respond(self, retrieve_record(collection_of(self)))


@traits.register
class CreateModelMixin:
    """Creates a record by POST, or by a PUT if the viewset can also update."""

    def create(self: Any, request: Request, *args: Any, **kwargs: Any) -> Response:
        outcome = Writer(collection_of(self)).post(envelope_of(request.data))
        return respond(self, whole_reply(outcome, request))

    def perform_create(self, serializer: Any) -> None:
        """Save a new record. ``validated_data`` has its id and scope."""
        serializer.save()


@traits.register
class UpdateModelMixin:
    """Replaces a record by PUT, and changes it by PATCH."""

    def update(self: Any, request: Request, *args: Any, **kwargs: Any) -> Response:
        """Answer a PUT or, as in DRF, a PATCH."""
        writer = Writer(collection_of(self))
        body = envelope_of(request.data)
        if kwargs.get("partial") or self.action == "partial_update":
            behavior = parse_behavior(request)
            patched = writer.patch(body, media.media_type_of(request.content_type))
            return respond(self, patch_reply(patched, behavior, request))
        outcome = writer.put(body)
        if not isinstance(outcome, Outcome):
            return cast(Response, outcome)
        return respond(self, whole_reply(outcome, request))

    def partial_update(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        if _takes_partial(self.update):
            kwargs["partial"] = True
        return self.update(request, *args, **kwargs)

    def perform_update(self, serializer: Any) -> None:
        """Save a changed record. A PATCH that changes nothing skips this."""
        serializer.save()


@traits.register
class DestroyModelMixin:
    """Deletes a record."""

    #: Whether DELETE on the collection removes every record that matches the filters.
    allow_collection_delete = False

    def destroy(self: Any, request: Request, *args: Any, **kwargs: Any) -> Response:
        request.data  # noqa: B018 (a body means nothing here, but one that is not JSON is refused)
        collection = collection_of(self)
        forced = None
        if not context_of(request).is_internal:
            forced = parse_forced(collection.parameters.get("last_modified"))
        return respond(self, whole_reply(Writer(collection).delete(forced), request))

    def destroy_collection(self: Any, request: Request, *args: Any, **kwargs: Any) -> Response:
        if request.data:
            problem = "A DELETE takes its filters from the query string, and ignores a body."
            raise Refusal(400, f"{problem} Send none.")
        try:
            return respond(self, delete_records(collection_of(self)))
        except Declined as declined:
            return cast(Response, declined.response)

    def perform_destroy(self, instance: Any) -> None:
        instance.delete()


def _takes_partial(update: Callable[..., Any]) -> bool:
    """Whether ``update()`` accepts ``partial``. A project's may take only ``pk``."""
    parameters = inspect.signature(update).parameters.values()
    return any(item.kind is item.VAR_KEYWORD or item.name == "partial" for item in parameters)


class UnstampedResponse(Response):
    """What a write gives to a batch that stamps later. Its ``data`` has only the record's id."""

    unstamped: Unstamped


def respond(view: EnvelopeView, reply: Reply) -> Response:
    """A reply with no body gets one of Django's own responses, which has nothing to render."""
    headers = dict(reply.headers)
    if reply.status == 304:
        return cast(Response, NotModified(headers=headers))
    if reply.data is None:  # DRF would drop the content type along with the body.
        return cast(Response, HttpResponse(content_type=media.CONTENT_TYPE, headers=headers))
    if isinstance(reply.data, Unstamped):
        body = view.envelope({"id": str(reply.data.key)}, reply.permissions)
        response = UnstampedResponse(body, reply.status, headers=headers)
        response.unstamped = reply.data
        return response
    body = view.envelope(reply.data, reply.permissions, **reply.meta)
    return Response(body, reply.status, headers=headers)


class DRFWriteGuard:
    """Holds DRF's own write mixins to what the caller may write.

    For one request, each of its methods goes round the view's method of that name.
    """

    def __init__(self, view: Any) -> None:
        self._view = view
        for name in ("get_serializer", "perform_create", "perform_update", "perform_destroy"):
            if hasattr(view, name):
                # A PUT that creates comes through a second time.
                own = getattr(type(view), name).__get__(view)
                setattr(view, name, functools.partial(getattr(self, name), own))

    def get_serializer(self, own: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        serializer = own(*args, **kwargs)
        if "data" in kwargs and isinstance(serializer, serializers.Serializer):
            collection = collection_of(self._view)
            if serializer.instance is not None:
                collection.require_writable(serializer.instance)
            relations.guard_relations(collection, serializer, serializer.instance)
        return serializer

    def perform_create(self, own: Callable[[Any], None], serializer: Any) -> None:
        collection = collection_of(self._view)
        with write_transaction(collection):
            own(serializer)
            saved = serializer.instance
            for row in saved if isinstance(saved, list) else filter(None, [saved]):
                placement.any_writable_scope(collection).confirm(row)

    def perform_update(self, own: Callable[[Any], None], serializer: Any) -> None:
        collection = collection_of(self._view)
        stop_if_about_deleted_row(collection)
        row = serializer.instance
        with write_transaction(collection):
            destination = placement.place_changed(collection, serializer, row)
            below = placement.scopes_below(collection, row.pk)
            own(serializer)
            placement.with_descendants(collection, destination, below).confirm(row)

    def perform_destroy(self, own: Callable[[Any], None], row: Any) -> None:
        collection = collection_of(self._view)
        stop_if_about_deleted_row(collection)
        collection.require_writable(row)
        with write_transaction(collection):
            own(row)
