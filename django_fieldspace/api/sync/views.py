"""The ``sync`` and ``sync/collections`` endpoints."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api.http import callers
from django_fieldspace.api.http.urls import parameters_of
from django_fieldspace.api.http.views import RouterWideView, without_atomic_requests
from django_fieldspace.api.ids import feed_id
from django_fieldspace.api.sync import lulls, schemas
from django_fieldspace.api.sync.descriptions import describe_collection
from django_fieldspace.api.sync.listings import find_listing
from django_fieldspace.api.sync.members import Member
from django_fieldspace.api.sync.query import SyncQuery, parse_query
from django_fieldspace.api.sync.reader import Changes, read_changes
from django_fieldspace.api.sync.refusals import CollectionRefused
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import label_of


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
    operations = {"get": schemas.SYNC}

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
    operations = {"get": schemas.DESCRIBE}

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        members = self.members_of(parse_query(parameters_of(request)))
        self.admit(members)
        data = {member.name: member.ask(describe_collection) for member in members}
        feeds = {member.name: feed_id(label_of(member.feed.model)) for member in members}
        # Several edits can share a key only if `batch` knows the user, and so can cancel it.
        can_cancel = self.user_among(members) is request.user
        limit = get_settings().MAX_BATCH_REQUESTS if can_cancel else 1
        return Response(self.envelope(data, feeds=feeds, batch_limit=limit))
