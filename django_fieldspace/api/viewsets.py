"""The viewsets that users subclass. Each handler hands its request's collection to the core."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, cast

from django.db import DEFAULT_DB_ALIAS, models, router, transaction
from django.http import HttpRequest, HttpResponse
from django.utils.decorators import classonlymethod
from rest_framework.permissions import SAFE_METHODS
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.viewsets import ViewSetMixin

from django_fieldspace.api import traits
from django_fieldspace.api.collection import collection_of
from django_fieldspace.api.filters import catalog_for
from django_fieldspace.api.http import media
from django_fieldspace.api.http.bodies import ReachingParser, envelope_of
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.messages import NotModified, Reply
from django_fieldspace.api.idempotency.handling import honour_key, keeping_edits
from django_fieldspace.api.openapi.records import RecordAction
from django_fieldspace.api.openapi.vocabulary import Schema, record
from django_fieldspace.api.options import ResourceOptions, backends_of, declared_model
from django_fieldspace.api.read import edits
from django_fieldspace.api.read.records import list_records, retrieve_record
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.api.subrequests import Declined, errand_of
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.api.write import uploads
from django_fieldspace.api.write.bulk_deletion import delete_records
from django_fieldspace.api.write.submission import parse_forced
from django_fieldspace.api.write.transactions import HANDLERS
from django_fieldspace.api.write.writer import (
    Outcome,
    Unstamped,
    Writer,
    parse_behavior,
    patch_reply,
    whole_reply,
)
from django_fieldspace.compat import database_of, django_request

# Puts a reply in its protocol's envelope.


class UnstampedResponse(Response):
    """What a write gives to a batch that stamps later. Its ``data`` has only the record's id."""

    unstamped: Unstamped
    view: EnvelopeView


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
        response.view = view
        return response
    body = view.envelope(reply.data, reply.permissions, **reply.meta)
    return Response(body, reply.status, headers=headers)


# The viewsets that users subclass. Each handler hands its request's collection to the core.

OWN_ACTIONS = frozenset(
    {"list", "create", "retrieve", "update", "partial_update", "destroy", "destroy_collection"}
)


@traits.register
class ReadOnlyResourceViewSet(ViewSetMixin, ResourceOptions):
    """Lists, polls and fetches the records of a synced model."""

    @classonlymethod
    def as_view(cls, actions: dict[str, Any] | None = None, **initkwargs: Any) -> Any:
        view = super().as_view(actions, **initkwargs)
        if traits.overrides(cls, "dispatch"):
            view = keeping_edits(view)
        if not OWN_ACTIONS.issuperset((actions or {}).values()):
            return view
        if edits.can_edit(cls):
            view = edits.finishing(view)
        # Each write is a transaction already. Under ATOMIC_REQUESTS one more would make SQLite
        # refuse writes that should wait, and would commit after errors can be put in the envelope.
        alias = DEFAULT_DB_ALIAS if cls.queryset is None else database_of(cls.queryset.all())
        return transaction.non_atomic_requests(alias)(view)

    def initialize_request(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Request:
        initialized = super().initialize_request(request, *args, **kwargs)
        # HEAD tells of what GET would show, so a guard that looks for GET must hold for it too.
        if request.method == "HEAD" and "head" in self.http_method_names:
            initialized.method = "GET"
        return initialized

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        super().initial(request, *args, **kwargs)
        if request.method not in SAFE_METHODS:
            is_ours = _has_our_handler(self)
            honour_key(self, functools.partial(_database_of, self, is_ours), is_ours=is_ours)

    def get_queryset(self) -> models.QuerySet[Any]:
        """As in DRF, and within the caller's scopes, so that extra actions can rely on it."""
        return collection_of(self).within_audience(super().get_queryset())

    def get_object(self) -> Any:
        return collection_of(self).addressed_row()

    def get_writable_object(self) -> Any:
        """``get_object()`` for an extra action that changes the record."""
        return collection_of(self).writable_row()

    def filter_queryset(self, queryset: Any) -> Any:
        if collection_of(self).hooks.is_asking_for_feed:  # The backends have had their turn.
            return queryset
        for backend in backends_of(self):
            queryset = backend().filter_queryset(self.request, queryset, self)
        return queryset

    def get_serializer(self, *args: Any, **kwargs: Any) -> Any:
        return use_public_ids(super().get_serializer(*args, **kwargs))

    def get_resource_type(self) -> str:
        return self.resource_type or str(collection_of(self).model._meta.object_name)

    def get_operations(self) -> Mapping[str, Any]:
        if self.action not in OWN_ACTIONS:
            return self.operations
        return dict.fromkeys(self.action_map, describe_action(self))

    def envelope_schema(self, data: Schema, meta: Schema, others: dict[str, Schema]) -> Schema:
        return record({"data": data, "meta": meta}, **others)

    def list(self, request: Request, *args: Any, **kwargs: Any) -> HttpResponse:
        return respond(self, list_records(collection_of(self)))

    def retrieve(self, request: Request, *args: Any, **kwargs: Any) -> HttpResponse:
        return respond(self, retrieve_record(collection_of(self)))


@traits.register
class ResourceViewSet(ReadOnlyResourceViewSet):
    """Also creates, replaces, patches and deletes them."""

    #: Whether DELETE on the collection removes every record that matches the filters.
    allow_collection_delete = False

    def perform_create(self, serializer: Any) -> None:
        """Runs for POST, and for a PUT that creates. ``validated_data`` has the id and scope."""
        serializer.save()

    def perform_update(self, serializer: Any) -> None:
        """Does not run for a PATCH that changes nothing."""
        serializer.save()

    def perform_destroy(self, instance: Any) -> None:
        instance.delete()

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        if self.action in ("create", "update", "partial_update"):
            self._prepare_parsers(request)
        super().initial(request, *args, **kwargs)
        if self.action == "create":
            uploads.refuse_forgery(request)

    def _prepare_parsers(self, request: Request) -> None:
        retired = self.retired_fields
        by_default = self.parser_classes is EnvelopeView.parser_classes
        uploads.accept(request, retired, by_default=by_default)
        plain = django_request(request)
        request.parsers = [ReachingParser(item, plain, retired) for item in request.parsers or ()]

    def create(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        outcome = Writer(collection_of(self)).post(envelope_of(request.data))
        return respond(self, whole_reply(outcome, request))

    def update(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        """Runs for PATCH too, as in DRF."""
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

    def destroy(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        request.data  # noqa: B018 (a body means nothing here, but one that is not JSON is refused)
        collection = collection_of(self)
        is_own_request = errand_of(request) is None
        forced = (
            parse_forced(collection.parameters.get("last_modified")) if is_own_request else None
        )
        return respond(self, whole_reply(Writer(collection).delete(forced), request))

    def destroy_collection(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        if request.data:
            problem = "A DELETE takes its filters from the query string, and ignores a body."
            raise Refusal(400, f"{problem} Send none.")
        try:
            return respond(self, delete_records(collection_of(self)))
        except Declined as declined:
            return cast(Response, declined.response)


def _has_our_handler(view: ReadOnlyResourceViewSet) -> bool:
    """Whether none of the project's code, which may open a transaction, is round the write."""
    if view.action not in OWN_ACTIONS or not isinstance(view, ResourceViewSet):
        return False
    return not traits.overrides(type(view), "dispatch", *HANDLERS.get(view.action, [view.action]))


def _database_of(view: ReadOnlyResourceViewSet, is_ours: bool) -> str:
    """The project's own handler may have to run before ``get_queryset()`` can."""
    if is_ours:
        return collection_of(view).feed.using
    if view.queryset is not None:
        return database_of(view.queryset.all())
    model = declared_model(view)
    return router.db_for_write(model) if model else DEFAULT_DB_ALIAS


def _takes_partial(update: Callable[..., Any]) -> bool:
    """An override may be written as ``update(self, request, pk)``."""
    parameters = inspect.signature(update).parameters.values()
    return any(item.kind is item.VAR_KEYWORD or item.name == "partial" for item in parameters)


def describe_action(view: ReadOnlyResourceViewSet) -> RecordAction:
    model = collection_of(view).model
    return RecordAction(
        name=view.action,
        model=model,
        catalog=catalog_for(view, model._base_manager.all(), "filter_fields"),
        is_searchable=bool(view.search_fields),
        speaks_native=view.speaks_native,
        envelope=view.envelope_schema,
    )
