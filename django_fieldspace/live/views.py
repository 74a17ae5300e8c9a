"""The views that open a stream. They run as ordinary requests, behind the middleware."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from django.core.handlers.asgi import get_script_prefix
from django.http import HttpResponse
from django.urls import Resolver404, resolve
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api import callers, traits
from django_fieldspace.api.collection import collection_of
from django_fieldspace.api.endpoints.state import StateView, owner_for
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.media import accepts
from django_fieldspace.api.http.messages import absolute_url
from django_fieldspace.api.media_types import EVENT_STREAM, JSON
from django_fieldspace.api.openapi.records import SINCE
from django_fieldspace.api.openapi.vocabulary import STRING, Operation, parameter
from django_fieldspace.api.sync.collections import SyncedCollection
from django_fieldspace.api.sync.cursors import parse_cursor
from django_fieldspace.api.sync.query import SyncQuery
from django_fieldspace.api.sync.views import SUBSCRIBE, SYNC, SubscribingView
from django_fieldspace.api.traits import variant_of
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.api.viewsets import GenericResourceViewSet, describe_action
from django_fieldspace.live import connection_context
from django_fieldspace.live.admission import (
    SCOPE_KEY,
    Admission,
    Message,
    StreamResponse,
    origin_is_allowed,
    refusal_to_edit,
)
from django_fieldspace.live.collections import subscribe_to_collection
from django_fieldspace.live.followers import Followed, Follower
from django_fieldspace.live.sources import Admitted, AdmittedSync, StateSource, SyncChanges
from django_fieldspace.live.tickets import TicketAuthentication
from django_fieldspace.query import values
from django_fieldspace.query.parameters import QueryError, shorten

if TYPE_CHECKING:
    Base = EnvelopeView
else:
    Base = object

#: Takes the id of the client's last event, and the caller's user key.
Subscribe = Callable[[int | None, str | None], Admitted]

STREAM_PARAMETERS = (
    parameter("ticket", "From the ticket endpoint."),
    parameter("Last-Event-ID", "Resume.", location="header"),
)


@traits.register
class StreamViewMixin(Base):
    """Makes a view authorise a stream: tickets, content negotiation and throttling."""

    #: Whether this is the route for WebSockets or the one for server-sent events.
    websocket = False
    opening_methods: tuple[str, ...] = ("GET",)
    cache_control: str | None = "no-cache, no-store, no-transform"

    def dispatch(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        response = super().dispatch(request, *args, **kwargs)
        if request.method not in self.opening_methods or response.status_code != 200:
            return response
        if isinstance(response, StreamResponse) and response.is_untouched:
            return response
        refusal = refusal_to_edit(poll_url(self.request))
        # Not the project's own, which has run already and expects records.
        return EnvelopeView.finalize_response(self, self.request, self.handle_exception(refusal))

    def http_method_not_allowed(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        if request.method == "PUT":
            raise invalid("id", "The names stream and ws are reserved, and cannot be ids.")
        return super().http_method_not_allowed(request, *args, **kwargs)

    def get_operations(self) -> dict[str, Operation]:
        if self.websocket:  # OpenAPI has no words for one.
            return {}
        parameters = list(STREAM_PARAMETERS)
        if isinstance(self, GenericResourceViewSet):
            parameters += [SINCE, *describe_action(self).filter_parameters()]
        follow = Operation(
            "Follow as server-sent events",
            {200: STRING},
            parameters=parameters,
            media_type=EVENT_STREAM,
            uses_handler_summary=False,
        )
        return {"get": follow}

    def get_authenticators(self) -> list[Any]:
        own = super().get_authenticators()
        opening = _is_opening(self.request)
        can_stream = _admission_of(self.request) is not None
        return [TicketAuthentication(own, opening=opening, can_stream=can_stream), *own]

    def perform_authentication(self, request: Request) -> None:
        """Authenticate, and let permissions see the authenticator that a ticket stands for."""
        if "ticket" in request.query_params:
            authenticator: Any = request.successful_authenticator
            if isinstance(authenticator, TicketAuthentication):
                compat.set_successful_authenticator(request, authenticator.issuer)
        super().perform_authentication(request)

    def perform_content_negotiation(self, request: Request, force: bool = False) -> Any:
        """Choose JSON for refusals, although an event stream's client has not listed it."""
        if self.websocket or accepts(request, EVENT_STREAM):
            return media.JSONRenderer(), JSON + media.accepted_parameters(
                request, EVENT_STREAM, JSON
            )
        return super().perform_content_negotiation(request, force)

    def check_throttles(self, request: Request) -> None:
        if _is_opening(request):
            super().check_throttles(request)


class StateStreamView(StreamViewMixin, StateView):
    def get(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        def subscribe(resume: int | None, caller: str | None) -> Admitted:
            return Admitted(StateSource(owner_for(request)), resume, caller)

        return _admit(request, self.websocket, subscribe)


@traits.register
class CollectionStream(StreamViewMixin):
    """Goes in front of a viewset, and opens a stream in place of its list."""

    def _answer_list(self: Any) -> HttpResponse:
        subscribe = functools.partial(subscribe_to_collection, collection_of(self))
        return _admit(self.request, self.websocket, subscribe)


def stream_viewset(viewset: type[GenericResourceViewSet]) -> Any:
    bases = (CollectionStream, viewset)
    return variant_of(viewset, bases, extra_query_params=[*viewset.extra_query_params, "ticket"])


def is_stream(scope: Message) -> bool:
    """Whether an ASGI connection asks one of these views for a stream."""
    if not scope["path"].rstrip("/").endswith(("/stream", "/ws")):
        return False
    try:
        match = resolve(scope["path"].removeprefix(get_script_prefix(scope).rstrip("/")))
    except Resolver404:
        return False
    view: Any = getattr(match.func, "cls", object)
    return issubclass(view, StreamViewMixin) and scope.get("method", "GET") in view.opening_methods


def _admission_of(request: Request) -> Admission | None:
    admission: Admission | None = getattr(request, "scope", {}).get(SCOPE_KEY)
    return admission


def _is_opening(request: Request) -> bool:
    admission = _admission_of(request)
    return admission is None or admission.opening


def require_admission(request: Request, websocket: bool) -> Admission:
    """Refuse a request that cannot become a stream of this kind."""
    admission = _admission_of(request)
    poll = poll_url(request)
    if admission is None:
        problem = "Streams need an ASGI server, with LiveMiddleware in asgi.py."
        raise Refusal(400, f"{problem} Poll {poll} instead.", poll=poll)
    if admission.websocket != websocket:
        expected = "a WebSocket" if websocket else "server-sent events, not a WebSocket"
        raise Refusal(400, f"This URL is for {expected}. You can also poll {poll}.", poll=poll)
    if websocket and not origin_is_allowed(request):
        raise Refusal(403, "WebSockets are not accepted from this origin (STREAM_ORIGINS).")
    return admission


def _admit(request: Request, websocket: bool, subscribe: Subscribe) -> HttpResponse:
    admission = require_admission(request, websocket)
    caller = str(request.user.pk) if getattr(request.user, "is_authenticated", False) else None
    admitted = subscribe(_last_event_id(request), caller)
    feed = admitted.source.feed
    connection_context.require_usual(feed.model, feed.using, poll_url(request))
    admission.admitted = admitted
    return StreamResponse()


def poll_url(request: Request) -> str:
    return absolute_url(request, request.path.rstrip("/").rpartition("/")[0])


def _last_event_id(request: Request) -> int | None:
    given = request.headers.get("Last-Event-ID")
    if not given:
        return None
    try:
        return values.stamp(given)
    except ValueError as error:
        problem = f"Last-Event-ID: {shorten(given)!r} is not {error}."
        raise Refusal(400, problem, header="Last-Event-ID") from error


class SyncStreamView(StreamViewMixin, SubscribingView):
    """Serves ``sync/stream`` and ``sync/ws``. It runs whenever a stream reads for itself."""

    opening_methods = ("GET", "POST")

    def get_inner_headers(self) -> dict[str, str]:
        return {"Accept": self.request.accepted_media_type}

    def get_operations(self) -> dict[str, Operation]:
        follow = super().get_operations().get("get")
        if follow is None:
            return {}
        return {
            method: replace(
                follow,
                body=poll.body,
                parameters=[*poll.parameters, *follow.parameters],
                headers=poll.headers,
            )
            for method, poll in {"get": SYNC, "post": SUBSCRIBE}.items()
        }

    def get_query(self) -> SyncQuery:
        query = super().get_query()
        resume = self.request.headers.get("Last-Event-ID")
        if not resume:
            return query
        try:
            return replace(query, cursors=parse_cursor(resume))
        except QueryError as error:
            problem = "Last-Event-ID is not the id of an event of this stream."
            raise Refusal(400, problem, header="Last-Event-ID") from error

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        admission = require_admission(request, self.websocket)
        query = self.get_query()
        with self.admitting(query, is_throttled=admission.opening) as collections:
            page = self.read(query, collections)
        for item in collections:
            if admission.opening or not item.cursor_in(query.cursors):  # It may have been refused.
                connection_context.require_usual(
                    item.feed.model, item.feed.using, poll_url(request)
                )
        changes = SyncChanges(page.cursors, page.has_more, clocks=page.clocks, data=page.data)
        # Encoding can translate a text or run a query, which belongs in the request.
        _ = changes.messages if self.websocket else changes.events
        caller = str(self.caller.pk) if callers.is_known(self.caller) else None
        follower = Follower(self.caller, [_followed(item, self.caller) for item in collections])
        labels = [(item.name, item.key) for item in collections]
        admission.admitted = AdmittedSync(caller, changes, follower, labels, query.limit)
        return StreamResponse()

    post = get


def _followed(item: SyncedCollection, caller: Any) -> Followed:
    # A viewset's own authenticators can take the request for someone else's.
    can_share = not item.is_wrapped and item.user == caller
    with item.locale.active():
        return Followed(item.collection, item.collection.request.path, can_share=can_share)
