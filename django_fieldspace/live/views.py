"""The views that let a stream in. They run as ordinary requests, behind the project's middleware."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from django.conf import settings
from django.http import HttpResponse
from rest_framework.request import Request

from django_fieldspace.api import media
from django_fieldspace.api.errors import Refusal, invalid
from django_fieldspace.api.openapi import STRING, Operation, parameter
from django_fieldspace.api.pagination import absolute_url
from django_fieldspace.api.record_operations import SINCE, filter_parameters
from django_fieldspace.api.state import StateView
from django_fieldspace.api.views import EnvelopeView, variant_of
from django_fieldspace.api.viewsets import ReadOnlyResourceViewSet
from django_fieldspace.conf import get_settings
from django_fieldspace.live import collections
from django_fieldspace.live.sources import Subscription
from django_fieldspace.live.state import StateSource
from django_fieldspace.live.tickets import TicketAuthentication
from django_fieldspace.query import values
from django_fieldspace.query.parameters import shorten

SCOPE_KEY = "django_fieldspace"
EVENT_STREAM = "text/event-stream"

if TYPE_CHECKING:
    Base = EnvelopeView
else:
    Base = object


@dataclass
class Admission:
    """Passed to the view in the ASGI scope, and filled in by it."""

    websocket: bool
    #: False when the access of an open stream is checked again.
    opening: bool
    subscription: Subscription | None = None


class Admitting(Base):
    #: Whether this is the route for WebSockets or the one for server-sent events.
    websocket = False
    cache_control: str | None = "no-cache, no-store, no-transform"

    def http_method_not_allowed(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        if request.method == "PUT":
            raise invalid("id", "The names stream and ws are reserved, and cannot be ids.")
        return super().http_method_not_allowed(request, *args, **kwargs)

    @property
    def admission(self) -> Admission | None:
        return getattr(self.request, "scope", {}).get(SCOPE_KEY)

    has_record_operation = False

    def get_operations(self) -> dict[str, Operation]:
        """OpenAPI has no words for a WebSocket."""
        asked = [
            parameter("ticket", "From the ticket endpoint."),
            parameter("Last-Event-ID", "Resume.", location="header"),
        ]
        asked += [SINCE, *filter_parameters(self)] if isinstance(self, ReadOnlyResourceViewSet) else []
        follow = Operation("Follow as server-sent events", {200: STRING}, parameters=asked, media_type=EVENT_STREAM)
        return {} if self.websocket else {"get": follow}

    def get_authenticators(self) -> list[Any]:
        own = super().get_authenticators()
        return [TicketAuthentication(own, opening=not self.admission or self.admission.opening), *own]

    def perform_content_negotiation(self, request: Request, force: bool = False) -> Any:
        """Refusals are JSON, which a client that asks for an event stream has not listed."""
        if self.websocket or media.accepts(request.headers.get("Accept", ""), EVENT_STREAM):
            return media.JSONRenderer(), media.JSON
        return super().perform_content_negotiation(request, force)

    def check_throttles(self, request: Request) -> None:
        if not self.admission or self.admission.opening:
            super().check_throttles(request)

    def admit(self, request: Request, subscribe: Any) -> HttpResponse:
        admission, poll = self.admission, absolute_url(request, request.path.rstrip("/").rpartition("/")[0])
        if admission is None:
            problem = f"Streams need an ASGI server, with LiveMiddleware in asgi.py. Poll {poll} instead."
            raise Refusal(400, problem, poll=poll)
        if admission.websocket != self.websocket:
            expected = "a WebSocket" if self.websocket else "server-sent events, not a WebSocket"
            raise Refusal(400, f"This URL is for {expected}. You can also poll {poll}.", poll=poll)
        if self.websocket and not _origin_is_allowed(request):
            raise Refusal(403, "WebSockets are not accepted from this origin (STREAM_ORIGINS).")
        caller = str(request.user.pk) if getattr(request.user, "is_authenticated", False) else None
        admission.subscription = subscribe(_last_event_id(request), caller)
        return HttpResponse(content_type=f"{EVENT_STREAM}; charset=utf-8", headers={"X-Accel-Buffering": "no"})


class StateStreamView(Admitting, StateView):
    def get(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        return self.admit(request, lambda resume, caller: Subscription(StateSource(self.owner), resume, caller))


class CollectionStream(ReadOnlyResourceViewSet):
    """Takes the place of the list, below the user's class, so that their own ``list()`` still runs."""

    def list(self, request: Request, *args: Any, **kwargs: Any) -> HttpResponse:
        admitting: Any = self
        return admitting.admit(request, lambda resume, caller: collections.subscribe(self, resume, caller))  # type: ignore[no-any-return]


def stream_viewset(viewset: type[ReadOnlyResourceViewSet]) -> Any:
    return variant_of(
        viewset, (Admitting, viewset, CollectionStream), extra_query_params=[*viewset.extra_query_params, "ticket"]
    )


def _last_event_id(request: Request) -> int | None:
    if not (given := request.headers.get("Last-Event-ID")):
        return None
    try:
        return values.stamp(given)
    except ValueError as error:
        raise Refusal(400, f"Last-Event-ID: {shorten(given)!r} is not {error}.", header="Last-Event-ID") from error


def _origin_is_allowed(request: Request) -> bool:
    """A browser sends its cookies with any site's WebSocket, and says which site. Other clients say nothing."""
    if (origin := request.headers.get("Origin")) is None:
        return True
    if origin in (*get_settings().STREAM_ORIGINS, *settings.CSRF_TRUSTED_ORIGINS):
        return True
    try:
        return urlsplit(origin).hostname == urlsplit(f"//{request.get_host()}").hostname
    except ValueError:
        return False
