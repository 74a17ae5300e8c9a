"""What the endpoints below a user's name share: who may call, and how an upload is read."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from django.db import models
from rest_framework import exceptions
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api.http.errors import Refusal, error_envelope
from django_fieldspace.api.http.views import EnvelopeView, FromSettings, without_atomic_requests
from django_fieldspace.contrib.gpodder.authentication import authentication_classes, goes_by
from django_fieldspace.contrib.gpodder.bodies import UploadParser
from django_fieldspace.contrib.gpodder.clients import Caller
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Event
from django_fieldspace.contrib.gpodder.origins import refuse_forgery
from django_fieldspace.contrib.gpodder.parsing import DEVICE_ID, DEVICE_RULE, EventFormat, Incoming
from django_fieldspace.query.filters import read
from django_fieldspace.query.parameters import Parameters

ValueT = TypeVar("ValueT")


class GpodderView(EnvelopeView):
    parser_classes = (UploadParser,)  # type: ignore[assignment]
    versioning_class = None
    cache_control = "no-store"
    error_schema = ("GpodderError", error_envelope("expired"))

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        """The views make their own transactions, so that a refusal keeps its violation recorded."""
        return without_atomic_requests(super().as_view(**initkwargs))

    def get_openapi_tag(self, path: str) -> str:
        return "gpodder"


class UserView(GpodderView):
    """One that has data also takes ``compat.WithModelPermissions``."""

    authentication_classes = FromSettings(authentication_classes)
    #: The methods that change something, which another site's page must not be able to send.
    writing_methods: tuple[str, ...] = ("POST",)

    caller: Caller

    def get_queryset(self) -> models.QuerySet[Any]:
        """Names the model, for a project whose default is ``DjangoModelPermissions``."""
        return Event.objects.none()

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        if request.method in self.writing_methods:
            refuse_forgery(compat.django_request(request))
        self.prepare_body(request)
        super().initial(request, *args, **kwargs)
        if not goes_by(request.user, kwargs["username"]):
            own = request.user.get_username()
            raise exceptions.PermissionDenied(
                f"You are logged in as {own!r}, and can reach only that user's data."
            )
        self.caller = Caller.of(compat.django_request(request), request.user)
        client = self.caller.client()
        if client and client.blocked_because:
            message = (
                f"This client is blocked. {client.blocked_because} "
                "The server's administrator can unblock it."
            )
            raise Refusal(403, message, reason="blocked")

    def prepare_body(self, request: Request) -> None:
        """Runs before anything reads the body, which authentication by session does."""

    def parameter(self, name: str, parse: Callable[[str], ValueT]) -> ValueT | None:
        given = self.request.query_params.getlist(name)
        pairs = tuple((name, value) for value in given)
        text = Parameters(pairs).get(name)
        if not text:
            return None
        return read(name, text, parse)

    def device_id(self) -> str:
        """The one in the URL."""
        name: str = self.kwargs["device_id"]
        if not DEVICE_ID.fullmatch(name):
            raise Refusal(400, f"The device ID {DEVICE_RULE}.", field="device")
        return name

    def read_events(self, items: list[object], event_format: EventFormat) -> list[Incoming]:
        limit = gpodder_settings().MAX_UPLOAD_EVENTS
        if len(items) > limit:
            message = (
                f"{len(items)} events are more than the limit of {limit} (MAX_UPLOAD_EVENTS). "
                "Send them in parts."
            )
            raise Refusal(413, message, limit=limit)
        return [event_format.read(index, item) for index, item in enumerate(items)]
