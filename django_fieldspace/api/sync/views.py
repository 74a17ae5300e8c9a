"""The ``sync`` and ``sync/collections`` endpoints."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.db import models
from django.http import HttpRequest
from django.utils.regex_helper import normalize
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api import callers
from django_fieldspace.api.callers import HEADER
from django_fieldspace.api.collection import Collection
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal, describe, error_envelope
from django_fieldspace.api.http.messages import feed_id, parameters_of
from django_fieldspace.api.openapi.vocabulary import (
    BOOLEAN,
    INTEGER,
    META,
    OBJECT,
    POSITIVE,
    STRING,
    Operation,
    Schema,
    array,
    nullable,
    parameter,
    record,
)
from django_fieldspace.api.sync.collections import CollectionRefused, SyncedCollection, find_listing
from django_fieldspace.api.sync.query import MOST_SUBSCRIPTIONS, SyncQuery, parse_body, parse_query
from django_fieldspace.api.sync.reader import SyncPage, read_changes
from django_fieldspace.api.views import RouterWideView, without_atomic_requests
from django_fieldspace.api.write.fields import is_file_field, shown_file_fields
from django_fieldspace.compat import django_request
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import id_field, label_of, value_field

# OpenAPI descriptions


def _by_name(schema: Schema) -> Schema:
    return {"type": "object", "additionalProperties": schema}


COLLECTIONS = parameter(
    "collections",
    "Their names, with commas between. `tasks.done=false` and `tasks.fields=title` then give one "
    "of them the filters and fields that its list takes.",
    required=True,
)
CALLER = parameter(
    HEADER, "As an earlier response gave it. Another user's is a 409.", location="header"
)
PARAMETERS = (
    COLLECTIONS,
    parameter("cursor", "From the last response that was applied. Leave it out to start."),
    parameter("limit", "The most changes in a response, of all collections together.", POSITIVE),
    CALLER,
)
HEADERS = {HEADER: "An opaque id of the user."}

CHANGE = record({"id": STRING}, last_modified=INTEGER, deleted=BOOLEAN)
CHANGES = record({"reset": BOOLEAN, "changes": array({**CHANGE, "additionalProperties": True})})
PROGRESS = record({"cursor": STRING, "has_more": BOOLEAN})
ID_KIND = {**STRING, "enum": ["uuid", "client", "server"]}
DESCRIPTION = record(
    {"path": STRING, "id": ID_KIND, "files": array(STRING)},
    downloads=array(STRING),
    actions=_by_name(record({"method": STRING, "path": STRING})),
    retired=OBJECT,
)
LIMITS = record(
    {
        "feeds": _by_name(STRING),
        "batch_limit": INTEGER,
        "batch_files": BOOLEAN,
        "subscription_limit": INTEGER,
    }
)

SUBSCRIPTION = record({"collection": STRING}, params=OBJECT)
SUBSCRIPTIONS = record(
    {"subscriptions": {**_by_name(SUBSCRIPTION), "maxProperties": MOST_SUBSCRIPTIONS}},
    cursor=nullable(STRING),
    limit=POSITIVE,
)
PART = {"oneOf": [record(CHANGES["properties"], total=INTEGER), error_envelope()]}

SYNC = Operation(
    "Get the changes to several collections",
    {200: record({"data": _by_name(CHANGES), "meta": {"allOf": [META, PROGRESS]}})},
    parameters=PARAMETERS,
    headers=HEADERS,
)
SUBSCRIBE = Operation(
    "Get the changes to named subscriptions, each a collection or a part of one",
    {200: record({"data": _by_name(PART), "meta": {"allOf": [META, PROGRESS]}})},
    body=SUBSCRIPTIONS,
    parameters=(CALLER,),
    headers=HEADERS,
)
DESCRIBE = Operation(
    "Describe collections to a client that syncs them",
    {200: record({"data": _by_name(DESCRIPTION), "meta": {"allOf": [META, LIMITS]}})},
    parameters=(COLLECTIONS, CALLER),
    headers=HEADERS,
)


# Views

#: A subscription's refusal with one of these is about the caller or the moment.
OF_THE_REQUEST = (401, 409, 429)
#: In bytes. An open stream keeps its body.
LONGEST_SUBSCRIPTIONS = 256 * 1024


def describe_collection(collection: Collection) -> dict[str, Any]:
    """Return what a client must know of a collection to write to it."""
    model = collection.model
    hooks = collection.hooks
    serializer = hooks.get_serializer()
    fields = serializer.fields.items()
    files = [name for name, field in fields if not field.read_only and is_file_field(field, model)]
    description = {"path": collection.request.path, "id": _id_kind(model), "files": files}
    optional = {
        "downloads": list(shown_file_fields(serializer, model)) if hooks.offers("retrieve") else [],
        "actions": describe_actions(hooks.viewset),
        "retired": dict(hooks.option("retired_fields")),
    }
    return description | {name: value for name, value in optional.items() if value}


def describe_actions(viewset: Any) -> dict[str, dict[str, str]]:
    """Return a record's extra actions that write, by the name of each one's Python method."""
    described: dict[str, dict[str, str]] = {}
    for action in viewset.get_extra_actions():
        path, parameters = normalize(action.url_path)[0]
        if not action.detail or parameters or not path:
            continue
        allowed = action.kwargs.get("http_method_names", viewset.http_method_names)
        for method in ("post", "put", "patch", "delete"):
            if method in action.mapping and method in allowed:
                name = action.mapping[method]
                described.setdefault(name, {"method": method.upper(), "path": path})
    return described


def _id_kind(model: type[models.Model]) -> str:
    """Say who chooses ids: the ``server``, the ``client``'s user, or a client making a ``uuid``."""
    field = id_field(model)
    if isinstance(field, models.AutoField):
        return "server"
    is_uuid = isinstance(value_field(field), models.UUIDField) and not field.is_relation
    return "uuid" if is_uuid else "client"


class BaseSyncView(RouterWideView):
    """Reaches collections through ``patterns``, which are the router's list routes."""

    permission_classes = throttle_classes = ()  # Each collection has its own.
    resource_type = "Sync"
    cache_control: str | None = "no-store"

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        return without_atomic_requests(super().as_view(**initkwargs))

    def get_query(self) -> SyncQuery:
        return parse_query(parameters_of(self.request))

    @contextmanager
    def admitting(
        self, query: SyncQuery, *, is_throttled: bool = True
    ) -> Iterator[list[SyncedCollection]]:
        """Yield the collections whose viewsets have authorised the caller.

        A refusal names the caller, to show that they are logged in.
        """
        self.caller = self.request.user
        #: The subscriptions of a POST that have an error in their place, by name.
        self.refused: dict[str, CollectionRefused] = {}
        found = list(self._find_collections(query))
        try:
            for collection in found:
                with self._setting_aside(query):
                    collection.admit(is_throttled=is_throttled)
                    # A viewset's get_authenticators() can know someone whom this view does not.
                    if not callers.is_known(self.caller) and callers.is_known(collection.user):
                        self.caller = collection.user
            for refusal in self.refused.values():
                if refusal.status_code == 403 and not callers.is_known(self.caller):
                    raise refusal  # With sessions alone, this is how DRF says 401.
            self._identify()
            yield [item for item in found if item.name not in self.refused]
        except CollectionRefused:
            if callers.is_known(self.caller):
                self._identify()
            raise

    def read(self, query: SyncQuery, collections: list[SyncedCollection]) -> SyncPage:
        """Return the next page. A collection that is refused meanwhile is taken off the list."""
        while True:
            with self._setting_aside(query):
                page = read_changes(collections, query)
                break
            collections[:] = [item for item in collections if item.name not in self.refused]
        parts = page.data | {name: describe(error).body() for name, error in self.refused.items()}
        page.data = {name: parts[name] for name in query.subscriptions if name in parts}
        return page

    def get_inner_headers(self) -> dict[str, str]:
        """Return the headers that replace the request's own, in what each collection is asked."""
        return {}

    def _find_collections(self, query: SyncQuery) -> Iterator[SyncedCollection]:
        headers = self.get_inner_headers()
        for name, subscription in query.subscriptions.items():
            try:
                route = find_listing(subscription.collection, tuple(self.patterns))
            except Refusal as error:
                if not query.is_posted:
                    raise
                refusal = CollectionRefused(name, subscription, describe(error))
                self.refused[name] = refusal.naming_subscription()
            else:
                yield SyncedCollection(name, subscription, route, self.request, headers)

    @contextmanager
    def _setting_aside(self, query: SyncQuery) -> Iterator[None]:
        """Note the refusal of one of a POST's subscriptions, unless it is about the request."""
        try:
            yield
        except CollectionRefused as refusal:
            if not query.is_posted:
                raise
            refusal.naming_subscription()
            if refusal.status_code in OF_THE_REQUEST or refusal.status_code >= 500:
                raise
            self.refused[refusal.name] = refusal

    def _identify(self) -> None:
        callers.require_same(self.request, self.caller)
        self.headers[callers.HEADER] = callers.caller_id(self.caller)


class SubscriptionsParser(media.JSONParser):
    def get_limit(self) -> tuple[int, str]:
        return min(super().get_limit(), (LONGEST_SUBSCRIPTIONS, "for subscriptions"))


class SubscribingView(BaseSyncView):
    """Also takes a POST of subscriptions. It only reads, so it is guarded as the GET is."""

    parser_classes: Any = (SubscriptionsParser,)

    def initialize_request(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Request:
        initialized = super().initialize_request(request, *args, **kwargs)
        if request.method == "POST":  # So it needs no CSRF token.
            initialized.method = "GET"
        return initialized

    def get_query(self) -> SyncQuery:
        if django_request(self.request).method != "POST":
            return super().get_query()
        return parse_body(self.request.data, parameters_of(self.request))


class SyncView(SubscribingView):
    operations = {"get": SYNC, "post": SUBSCRIBE}

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        query = self.get_query()
        with self.admitting(query) as collections:
            page = self.read(query, collections)
        return Response(self.envelope(page.data, cursor=page.cursor, has_more=page.has_more))

    post = get


class SyncCollectionsView(BaseSyncView):
    operations = {"get": DESCRIBE}

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        data = {}

        def note(name: str, collection: Collection) -> None:
            data[name] = describe_collection(collection)

        with self.admitting(self.get_query()) as collections:
            for item in collections:
                item.visit(functools.partial(note, item.name))
        feeds = {item.name: feed_id(label_of(item.feed.model)) for item in collections}
        # Several edits can share a key only if `batch` knows the user, and so can cancel it.
        can_cancel = self.caller is request.user
        limit = get_settings().MAX_BATCH_REQUESTS if can_cancel else 1
        limits = {"batch_limit": limit, "subscription_limit": MOST_SUBSCRIPTIONS}
        return Response(self.envelope(data, None, feeds=feeds, batch_files=True, **limits))
