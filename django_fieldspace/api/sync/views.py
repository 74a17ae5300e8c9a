"""The ``sync`` and ``sync/collections`` endpoints."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlencode

from django.db import models
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api import callers
from django_fieldspace.api.callers import HEADER
from django_fieldspace.api.collection import Collection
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
    parameter,
    record,
)
from django_fieldspace.api.subrequests import Address
from django_fieldspace.api.sync.collections import CollectionRefused, SyncedCollection, find_listing
from django_fieldspace.api.sync.query import SyncQuery, parse_query
from django_fieldspace.api.sync.reader import read_changes
from django_fieldspace.api.views import RouterWideView, without_atomic_requests
from django_fieldspace.api.write.fields import is_file_field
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
DESCRIPTION = record({"path": STRING, "id": ID_KIND, "files": array(STRING)}, retired=OBJECT)
PUSHING = record({"feeds": _by_name(STRING), "batch_limit": INTEGER})

SYNC = Operation(
    "Get the changes to several collections",
    {200: record({"data": _by_name(CHANGES), "meta": {"allOf": [META, PROGRESS]}})},
    parameters=PARAMETERS,
    headers=HEADERS,
)
DESCRIBE = Operation(
    "Describe collections to a client that syncs them",
    {200: record({"data": _by_name(DESCRIPTION), "meta": {"allOf": [META, PUSHING]}})},
    parameters=(COLLECTIONS, CALLER),
    headers=HEADERS,
)


# Views


def describe_collection(collection: Collection) -> dict[str, Any]:
    """Return what a client must know of a collection to write to it."""
    model = collection.model
    fields = collection.hooks.get_serializer().fields.items()
    files = [name for name, field in fields if not field.read_only and is_file_field(field, model)]
    description = {"path": collection.request.path, "id": _id_kind(model), "files": files}
    retired = collection.hooks.option("retired_fields")
    return {**description, "retired": dict(retired)} if retired else description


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

    @contextmanager
    def admitting(
        self, query: SyncQuery, *, is_throttled: bool = True
    ) -> Iterator[list[SyncedCollection]]:
        """Yield the collections, once each one's viewset has authorised the caller.

        A refusal names the caller, to show that they are logged in.
        """
        mount = self.request.path.rpartition("/sync")[0] + "/"
        headers = self.get_inner_headers()
        collections = []
        for name, parameters in query.collections.items():
            address = Address("GET", mount + name, urlencode(parameters.pairs), headers)
            route = find_listing(name, tuple(self.patterns))
            collections.append(SyncedCollection(name, route, address, self.request))
        self.caller = self.request.user
        try:
            for collection in collections:
                collection.admit(is_throttled=is_throttled)
                # A viewset's get_authenticators() can know someone whom this view does not.
                if not callers.is_known(self.caller) and callers.is_known(collection.user):
                    self.caller = collection.user
            self._identify()
            yield collections
        except CollectionRefused:
            if callers.is_known(self.caller):
                self._identify()
            raise

    def get_inner_headers(self) -> dict[str, str]:
        """Return the headers that replace the request's own, in what each collection is asked."""
        return {}

    def _identify(self) -> None:
        callers.require_same(self.request, self.caller)
        self.headers[callers.HEADER] = callers.caller_id(self.caller)


class SyncView(BaseSyncView):
    operations = {"get": SYNC}

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        query = parse_query(parameters_of(request))
        with self.admitting(query) as collections:
            page = read_changes(collections, query.cursors, query.limit)
        return Response(self.envelope(page.data, cursor=page.cursor, has_more=page.has_more))


class SyncCollectionsView(BaseSyncView):
    operations = {"get": DESCRIBE}

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        data = {}

        def describe(name: str, collection: Collection) -> None:
            data[name] = describe_collection(collection)

        with self.admitting(parse_query(parameters_of(request))) as collections:
            for item in collections:
                item.visit(functools.partial(describe, item.name))
        feeds = {item.name: feed_id(label_of(item.feed.model)) for item in collections}
        # Several edits can share a key only if `batch` knows the user, and so can cancel it.
        can_cancel = self.caller is request.user
        limit = get_settings().MAX_BATCH_REQUESTS if can_cancel else 1
        return Response(self.envelope(data, feeds=feeds, batch_limit=limit))
