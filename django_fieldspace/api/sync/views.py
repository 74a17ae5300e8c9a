"""The ``sync`` and ``sync/collections`` endpoints."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from django.db import models
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api import callers
from django_fieldspace.api.callers import HEADER
from django_fieldspace.api.collection import Collection
from django_fieldspace.api.http.messages import parameters_of
from django_fieldspace.api.ids import feed_id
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
from django_fieldspace.api.sync import lulls
from django_fieldspace.api.sync.collections import CollectionRefused, Member, find_listing
from django_fieldspace.api.sync.query import SyncQuery, parse_query
from django_fieldspace.api.sync.reader import Changes, read_changes
from django_fieldspace.api.views import RouterWideView, without_atomic_requests
from django_fieldspace.api.write.fields import is_file_field
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import id_field, label_of, value_field

# The sync's requests and responses, for OpenAPI.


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


# What a client must know of a collection to write to it.


def describe_collection(collection: Collection) -> dict[str, Any]:
    model = collection.model
    fields = collection.hooks.get_serializer().fields.items()
    files = [name for name, field in fields if not field.read_only and is_file_field(field, model)]
    description = {"path": collection.request.path, "id": _id_kind(model), "files": files}
    retired = collection.hooks.option("retired_fields")
    return {**description, "retired": dict(retired)} if retired else description


def _id_kind(model: type[models.Model]) -> str:
    """``uuid`` if a client may make one up, and ``client`` if its user has to choose one."""
    field = id_field(model)
    if isinstance(field, models.AutoField):
        return "server"
    is_uuid = isinstance(value_field(field), models.UUIDField) and not field.is_relation
    return "uuid" if is_uuid else "client"


# The ``sync`` and ``sync/collections`` endpoints.


class MembersView(RouterWideView):
    """Its ``patterns`` are the router's listings."""

    permission_classes = throttle_classes = ()  # Each collection has its own.
    resource_type = "Sync"
    cache_control: str | None = "no-store"
    #: Replace the request's own, in what each collection is asked.
    inner_headers: Mapping[str, str] = {}

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        return without_atomic_requests(super().as_view(**initkwargs))

    def members_of(self, query: SyncQuery) -> list[Member]:
        request = self.request
        mount = request.path.rpartition("/sync")[0] + "/"
        members = []
        for name, parameters in query.collections.items():
            listing = find_listing(name, self.patterns)
            members.append(Member(name, parameters, listing, mount, request, self.inner_headers))
        return members

    def admit(self, members: list[Member], *, is_throttled: bool = True) -> None:
        """Admit each collection. A refusal names the caller, to show that they are logged in."""
        for count, member in enumerate(members):
            try:
                member.admit(is_throttled=is_throttled)
            except CollectionRefused:
                user = self.user_among(members[:count])
                if callers.is_known(user):
                    self.identify(user)
                raise
        self.identify(self.user_among(members))

    def identify(self, user: Any) -> None:
        callers.require_same(self.request, user)
        self.headers[callers.HEADER] = callers.caller_id(user)

    def user_among(self, members: list[Member]) -> Any:
        """A viewset's ``get_authenticators()`` can know someone whom this view does not."""
        users = [self.request.user, *(member.user for member in members)]
        return next(filter(callers.is_known, users), self.request.user)


class SyncView(MembersView):
    operations = {"get": SYNC}

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        query = parse_query(parameters_of(request))
        members = self.members_of(query)
        if lulls.is_unchanged(request, members):
            self.identify(request.user)
            changes = Changes({}, query.places, has_more=False)
        else:
            self.admit(members)
            changes = read_changes(members, query.places, query.limit)
            lulls.remember(request, members, changes)
        body = self.envelope(changes.data, cursor=changes.cursor, has_more=changes.has_more)
        return Response(body)


class SyncCollectionsView(MembersView):
    operations = {"get": DESCRIBE}

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        members = self.members_of(parse_query(parameters_of(request)))
        self.admit(members)
        data = {member.name: member.ask(describe_collection) for member in members}
        feeds = {member.name: feed_id(label_of(member.feed.model)) for member in members}
        # Several edits can share a key only if `batch` knows the user, and so can cancel it.
        can_cancel = self.user_among(members) is request.user
        limit = get_settings().MAX_BATCH_REQUESTS if can_cancel else 1
        return Response(self.envelope(data, feeds=feeds, batch_limit=limit))
