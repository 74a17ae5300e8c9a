"""Tickets let a browser open a stream, where it cannot set an ``Authorization`` header.

A ticket is signed and encrypted, and carries the session or header that it was issued to. A
stream's request is given those back, so middleware, authenticators and permissions judge it as they
would REST. Logging out, or revoking the token, ends the ticket's streams too.
"""

from __future__ import annotations

import base64
import copy
import json
from http.cookies import SimpleCookie
from typing import Any

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from django.conf import settings
from django.contrib import auth
from django.core.exceptions import TooManyFieldsSent
from django.http import HttpRequest, QueryDict
from django.utils.crypto import constant_time_compare, salted_hmac
from rest_framework import authentication, exceptions, permissions
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import compat
from django_fieldspace.api.http.authentication import (
    BearerTokenAuthentication,
    CachedBasicAuthentication,
)
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.openapi.vocabulary import (
    INTEGER,
    META,
    STRING,
    DescribedAuthentication,
    Operation,
    record,
)
from django_fieldspace.api.views import RouterWideView
from django_fieldspace.conf import get_settings
from django_fieldspace.live.servers import Headers, without_headers

VERSION = 1
SALT = "django_fieldspace.ticket"
TICKET = record({"ticket": STRING, "expires_in": INTEGER})
#: What tickets call our own authenticators, wherever the classes are.
NAMES: dict[type, str] = {
    BearerTokenAuthentication: "django_fieldspace.api.authentication.BearerTokenAuthentication",
    CachedBasicAuthentication: "django_fieldspace.api.authentication.CachedBasicAuthentication",
}
#: These take the user's password and nothing else. A subclass may take a key in its place.
PASSWORD_AUTHENTICATORS = (authentication.BasicAuthentication, CachedBasicAuthentication)

Claims = dict[str, Any]


class TicketView(RouterWideView):
    permission_classes = (permissions.IsAuthenticated,)
    resource_type = "Ticket"
    operations = {
        "post": Operation("Get a ticket for streams", {201: record({"data": TICKET, "meta": META})})
    }

    def post(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        authenticator = request.successful_authenticator
        claims = {
            "version": VERSION,
            "user": str(request.user.pk),
            "by": _name(authenticator),
            "secret": _secret(request.user),
            **_credentials(request, authenticator),
        }
        ticket = _cipher().encrypt(json.dumps(claims).encode()).decode().rstrip("=")
        seconds = get_settings().STREAM_TICKET_SECONDS
        return Response(self.envelope({"ticket": ticket, "expires_in": seconds}), 201)


class TicketAuthentication(DescribedAuthentication, authentication.BaseAuthentication):
    """Accepts a ticket that one of the view's own authenticators earned.

    An open stream outlives its ticket's expiry.
    """

    def __init__(self, others: list[Any], *, opening: bool, can_stream: bool) -> None:
        self.others = others
        self.opening = opening
        self.can_stream = can_stream
        #: The one of ``others`` that the ticket names.
        self.issuer: Any = None

    def authenticate(self, request: Request) -> tuple[Any, Any] | None:
        ticket = request.query_params.get("ticket")
        if ticket is None:
            return None
        claims = _open(ticket, opening=self.opening)
        if claims is None:
            problem = "The ticket has expired or is not ours. Get a new one."
            raise exceptions.AuthenticationFailed(problem)
        self.issuer = next((other for other in self.others if _name(other) == claims["by"]), None)
        if self.issuer is None:
            problem = "This stream does not take the kind of credentials that earned the ticket."
            raise exceptions.AuthenticationFailed(problem)
        found = self._verify(request, claims)
        if found is None or not _is_holder(found[0], claims):
            problem = "The credentials behind this ticket are no longer valid."
            raise exceptions.AuthenticationFailed(problem)
        return found

    def _verify(self, request: Request, claims: Claims) -> tuple[Any, Any] | None:
        issuer: authentication.BaseAuthentication = self.issuer
        if claims.get("password") or type(issuer) in PASSWORD_AUTHENTICATORS:
            return _active_user(claims)
        if not claims.get("authorization") and not claims.get("session"):
            return None
        if self.can_stream:  # headers_for() has given the request the credentials.
            return issuer.authenticate(request)
        # All that this request can be told is that streams need ASGI.
        if claims.get("authorization"):
            return issuer.authenticate(_with_authorization(request, claims["authorization"]))
        return _active_user(claims)


def headers_for(query: bytes, headers: Headers, *, opening: bool) -> Headers | None:
    """Return a request's headers with its ticket's credentials, or None if it carries none."""
    try:
        claims = _open(QueryDict(query).get("ticket", ""), opening=opening) or {}
    except TooManyFieldsSent:  # Django will refuse the request.
        return None
    if claims.get("authorization"):
        authorization = claims["authorization"].encode("latin-1")
        return [*without_headers(headers, b"authorization"), (b"authorization", authorization)]
    if claims.get("session"):
        session = SimpleCookie({settings.SESSION_COOKIE_NAME: claims["session"]})
        cookies = [value for name, value in headers if name.lower() == b"cookie"]
        cookies.append(session.output(header="").strip().encode())  # The last of a name counts.
        return [*without_headers(headers, b"cookie"), (b"cookie", b"; ".join(cookies))]
    return None


def _credentials(request: Request, authenticator: Any) -> Claims:
    """Return the claims that stand for this request's credentials, and for no more."""
    header = request.headers.get("Authorization")
    if isinstance(authenticator, authentication.SessionAuthentication) and _is_logged_in(request):
        return {"session": request.session.session_key}
    if _took_the_password(request, authenticator):
        if request.auth is None:
            return {"password": True}  # A password stays out of URLs, even encrypted.
    elif header and not _accepts(authenticator, _with_authorization(request, "")):
        return {"authorization": header}
    problem = "A ticket can stand only for a session, a password or an Authorization header."
    raise Refusal(403, f"{problem} Send these credentials with the stream's own request.")


def _is_logged_in(request: Request) -> bool:
    session = getattr(request, "session", {})
    return bool(session.get(auth.SESSION_KEY) == str(request.user.pk))


def _took_the_password(request: Request, authenticator: Any) -> bool:
    if type(authenticator) in PASSWORD_AUTHENTICATORS:
        return True
    if not isinstance(authenticator, authentication.BasicAuthentication):
        return False
    user: Any = request.user
    offered = _BasicHeader().authenticate(request)
    if offered is None:
        return False
    name, password = offered
    if user.has_usable_password():  # Asking the backends about a key would count as a failed login.
        return bool(user.check_password(password))
    return bool(auth.authenticate(request, username=name, password=password) == user)


class _BasicHeader(authentication.BasicAuthentication):
    """Gives the name and password that a request offers, unchecked."""

    def authenticate_credentials(
        self, userid: str, password: str, request: Request | None = None
    ) -> tuple[Any, Any]:
        return userid, password


def _accepts(authenticator: authentication.BaseAuthentication, request: Request) -> bool:
    try:
        return authenticator.authenticate(request) is not None
    except exceptions.APIException:
        return False


def _with_authorization(request: Request, header: str) -> Request:
    duplicate: HttpRequest = copy.copy(compat.django_request(request))
    duplicate.META = {
        name: value for name, value in duplicate.META.items() if name != "HTTP_AUTHORIZATION"
    }
    if header:
        duplicate.META["HTTP_AUTHORIZATION"] = header
    vars(duplicate).pop("headers", None)
    return Request(duplicate)


def _open(ticket: str, *, opening: bool) -> Claims | None:
    """Return a ticket's claims, or None if it is invalid. Expiry counts only when opening."""
    if not ticket:
        return None
    seconds = get_settings().STREAM_TICKET_SECONDS if opening else None
    padding = "=" * (-len(ticket) % 4)
    try:
        claims = dict(json.loads(_cipher().decrypt(ticket + padding, seconds)))
    except (InvalidToken, ValueError):
        return None
    return claims if claims["version"] == VERSION else None


def _active_user(claims: Claims) -> tuple[Any, None] | None:
    user = auth.get_user_model()._default_manager.filter(pk=claims["user"]).first()
    return (user, None) if user and user.is_active else None


def _is_holder(user: Any, claims: Claims) -> bool:
    return str(user.pk) == claims["user"] and constant_time_compare(_secret(user), claims["secret"])


def _name(authenticator: Any) -> str:
    kind = type(authenticator)
    return NAMES.get(kind) or f"{kind.__module__}.{kind.__qualname__}"


def _secret(user: Any) -> str:
    """Return a digest that changes with the user's password."""
    return salted_hmac(SALT, getattr(user, "password", ""), algorithm="sha256").hexdigest()[:16]


def _cipher() -> MultiFernet:
    secrets = (settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS)
    keys = (salted_hmac(SALT, "key", secret, algorithm="sha256").digest() for secret in secrets)
    return MultiFernet([Fernet(base64.urlsafe_b64encode(key)) for key in keys])
