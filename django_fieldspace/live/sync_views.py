"""The view behind ``sync/stream`` and ``sync/ws``. It runs once for each event."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rest_framework.request import Request

from django_fieldspace.api.http import callers
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.urls import parameters_of
from django_fieldspace.api.media_types import JSON
from django_fieldspace.api.openapi.vocabulary import Operation
from django_fieldspace.api.sync import schemas
from django_fieldspace.api.sync.cursors import parse_cursor
from django_fieldspace.api.sync.query import SyncQuery, parse_query
from django_fieldspace.api.sync.reader import read_changes
from django_fieldspace.api.sync.views import MembersView
from django_fieldspace.live import surroundings
from django_fieldspace.live.opening import Opening
from django_fieldspace.live.sources.sync import SyncChanges, SyncSubscription
from django_fieldspace.live.views import Admitting, poll_url, require_admission
from django_fieldspace.query.parameters import QueryError


class SyncStreamView(Admitting, MembersView):
    inner_headers = {"Accept": JSON}

    def get_operations(self) -> dict[str, Operation]:
        return {
            method: replace(
                operation,
                parameters=[*schemas.PARAMETERS, *operation.parameters],
                headers=schemas.HEADERS,
            )
            for method, operation in super().get_operations().items()
        }

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        admission = require_admission(request, self.websocket)
        query = _query_of(request)
        members = self.members_of(query)
        self.admit(members, is_throttled=admission.opening)
        if admission.opening:
            for member in members:
                surroundings.require_usual(member.feed.model, member.feed.using, poll_url(request))
        read = read_changes(members, query.places, query.limit)
        changes = SyncChanges(read.cursor, read.has_more, data=read.data)
        # Encoding can translate a text or run a query, which belongs in the request.
        _ = changes.messages if self.websocket else changes.events
        user = self.user_among(members)
        caller = str(user.pk) if callers.is_known(user) else None
        places = {member.feed: read.places.get(member.key) for member in members}
        admission.subscription = SyncSubscription(caller, places, changes)
        return Opening()


def _query_of(request: Request) -> SyncQuery:
    query = parse_query(parameters_of(request))
    resume = request.headers.get("Last-Event-ID")
    if not resume:
        return query
    try:
        return replace(query, places=parse_cursor(resume))
    except QueryError as error:
        problem = "Last-Event-ID is not the id of an event of this stream."
        raise Refusal(400, problem, header="Last-Event-ID") from error
