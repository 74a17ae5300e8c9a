"""What the endpoints share: who may call, cookies, reading uploads and streaming downloads."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from django.core.handlers.asgi import ASGIRequest
from django.db import models
from django.http import HttpRequest, HttpResponseBase, StreamingHttpResponse
from django.utils.functional import cached_property
from rest_framework import exceptions
from rest_framework.authentication import BasicAuthentication
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import compat
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal, error_envelope
from django_fieldspace.api.http.streaming import asynchronously, return_pooled_connections
from django_fieldspace.api.openapi.vocabulary import (
    INTEGER,
    STRING,
    record,
)
from django_fieldspace.api.views import EnvelopeView, FromSettings, without_atomic_requests
from django_fieldspace.contrib.gpodder import authentication
from django_fieldspace.contrib.gpodder.authentication import (
    app_authentication_classes,
    has_username,
    refuse_forgery,
)
from django_fieldspace.contrib.gpodder.clients import Caller
from django_fieldspace.contrib.gpodder.conf import authentication_classes, get_gpodder_settings
from django_fieldspace.contrib.gpodder.formats import (
    DEVICE_ID,
    DEVICE_RULE,
    EventFormat,
    EventsParser,
    IncomingEvent,
)
from django_fieldspace.contrib.gpodder.models import Event
from django_fieldspace.query import values
from django_fieldspace.query.filters import read
from django_fieldspace.query.parameters import Parameters

ValueT = TypeVar("ValueT")

#: An event, and the ``since`` parameter, as OpenAPI describes them.
EVENT = record(
    {
        "action": {**STRING, "example": "play"},
        "timestamp": {**STRING, "example": "2026-01-21T10:30:00Z"},
        "podcast": STRING,
        "episode": STRING,
    },
    guid=STRING,
    device=STRING,
    started=INTEGER,
    position=INTEGER,
    total=INTEGER,
)

SINCE = "The last response's `timestamp`, or 0."


class GpodderView(EnvelopeView):
    parser_classes = (EventsParser,)  # type: ignore[assignment]
    versioning_class = None
    cache_control = "no-store"
    error_schema = ("GpodderError", error_envelope("expired"))

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        """Opt out of ``ATOMIC_REQUESTS``, so that a refusal keeps its violation recorded."""
        return without_atomic_requests(super().as_view(**initkwargs))

    def get_openapi_tag(self, path: str) -> str:
        return "gpodder"


class UserView(GpodderView):
    """An endpoint below a user's name. One with data also takes ``WithModelPermissions``."""

    authentication_classes = FromSettings(authentication_classes)
    #: The methods that change something, which another site's page must not be able to send.
    writing_methods: tuple[str, ...] = ("POST",)

    #: For a project whose default is ``DjangoModelPermissions``.
    model: type[models.Model] = Event

    caller: Caller

    def get_queryset(self) -> models.QuerySet[Any]:
        return self.model._default_manager.none()

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        if request.method in self.writing_methods:
            refuse_forgery(compat.django_request(request))
        self.prepare_body(request)
        super().initial(request, *args, **kwargs)
        if not has_username(request.user, kwargs["username"]):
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
        """Adjust the request before anything reads its body, as session authentication does."""

    def parameter(self, name: str, parse: Callable[[str], ValueT]) -> ValueT | None:
        given = self.request.query_params.getlist(name)
        pairs = tuple((name, value) for value in given)
        text = Parameters(pairs).get(name)
        if not text:
            return None
        return read(name, text, parse)

    def device_id(self) -> str:
        """Return the device ID in the URL, once it is validated."""
        name: str = self.kwargs["device_id"]
        if not DEVICE_ID.fullmatch(name):
            raise Refusal(400, f"The device ID {DEVICE_RULE}.", field="device")
        return name

    def read_events(self, items: list[object], event_format: EventFormat) -> list[IncomingEvent]:
        limit = get_gpodder_settings().MAX_UPLOAD_EVENTS
        if len(items) > limit:
            message = (
                f"{len(items)} events are more than the limit of {limit} (MAX_UPLOAD_EVENTS). "
                "Send them in parts."
            )
            raise Refusal(413, message, limit=limit)
        return [event_format.read(index, item) for index, item in enumerate(items)]


class AppView(UserView):
    authentication_classes = FromSettings(app_authentication_classes)
    parser_classes: Any = (media.JSONParser,)
    #: The cookie that opens this view. The view's URL is in its folder.
    login_cookie = authentication.LOGIN

    #: The login cookie's value for the response, once a password has worked.
    earned_login: str | None = None

    @cached_property
    def cookie_login(self) -> authentication.Login | None:
        value = self.login_cookie.read(compat.django_request(self.request))
        return authentication.read_login(self.login_cookie, value)

    @property
    def mount(self) -> str:
        """The path at which the app's URLs are included, with any script prefix."""
        folders = self.request.path.rpartition("/")[0]
        if "device_id" in self.kwargs:  # The user's name is a folder, and could be "subscriptions".
            folders = folders.rpartition("/")[0]
        prefix, _, _ = f"{folders}/".rpartition(str(self.login_cookie.folder))
        return prefix

    def prepare_body(self, request: Request) -> None:
        """Label every body as JSON. mygpoclient and Kasts label theirs as a form."""
        _, semicolon, options = request.META.get("CONTENT_TYPE", "").partition(";")
        request.META["CONTENT_TYPE"] = media.JSON + semicolon + options

    def perform_authentication(self, request: Request) -> None:
        """Issue the cookie for a password only. One for a token would outlive its revocation."""
        user = request.user
        gave_password = isinstance(request.successful_authenticator, BasicAuthentication)
        if gave_password and hasattr(user, "backend"):
            self.earned_login = authentication.issue_login(
                self.login_cookie, user, self.cookie_login
            )

    def finalize_response(
        self, request: Request, response: Response, *args: Any, **kwargs: Any
    ) -> Response:
        if self.earned_login is not None:  # On a refusal too, or each would use up a challenge.
            self.set_cookie(response, self.login_cookie, self.earned_login)
        return super().finalize_response(request, response, *args, **kwargs)

    def set_cookie(
        self, response: HttpResponseBase, cookie: authentication.Cookie, value: object
    ) -> None:
        cookie.set(response, str(value), compat.django_request(self.request), self.mount)

    def position_in(self, cookie: authentication.Cookie) -> int | None:
        try:
            return values.stamp(cookie.read(compat.django_request(self.request)))
        except ValueError:
            return None

    def since(self) -> int:
        return self.parameter("since", _timestamp) or 0

    def json_object(self, example: str) -> dict[str, object]:
        """Return the body, which must be an object. No body at all is an empty one."""
        body = self.request.data
        if not isinstance(body, dict):
            raise Refusal(400, f"The body must be a JSON object, such as {example}.")
        return body


class AppDataView(compat.WithModelPermissions, AppView):
    """Logging in and out needs no model's permission. All the rest does, if the project asks."""


def _timestamp(text: str) -> int:
    try:
        return values.stamp(text)
    except ValueError:
        raise ValueError("the last response's timestamp, or 0") from None


# Long responses


def streamed(
    request: HttpRequest,
    fields: dict[str, Any],
    name: str,
    chunks: Iterable[list[Any]],
    delivered: Callable[[], None] | None = None,
) -> StreamingHttpResponse:
    """Stream a JSON object: ``fields``, and the items of ``chunks`` as a list under ``name``.

    ``delivered`` is called once the server has taken the last byte, and before it ends the
    response. So it is not called if the server stops early, and has run by the time that the client
    can ask again.
    """

    def generate() -> Iterator[bytes]:
        yield media.dumps({**fields, name: []}).removesuffix(b"]}")
        separator = b""
        for chunk in filter(None, chunks):
            return_pooled_connections()
            without_brackets = media.dumps(chunk)[1:-1]
            yield separator + without_brackets
            separator = b","
        yield b"]}"
        if delivered:
            delivered()

    parts = iter(()) if request.method == "HEAD" else generate()
    if isinstance(request, ASGIRequest):
        return StreamingHttpResponse(asynchronously(parts), content_type=media.CONTENT_TYPE)
    return StreamingHttpResponse(parts, content_type=media.CONTENT_TYPE)
