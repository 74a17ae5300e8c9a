"""Tickets let a browser open a stream, where it cannot set an ``Authorization`` header.

A ticket is signed and encrypted. It stands for the credentials that it was issued to, and those are
checked again each time: logging out, or revoking the token, ends the ticket's streams too.
"""

from __future__ import annotations

import base64
import copy
import json
from importlib import import_module
from typing import Any

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from django.conf import settings
from django.contrib import auth
from django.utils.crypto import constant_time_compare, salted_hmac
from rest_framework import authentication, exceptions, permissions
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api.openapi import INTEGER, META, STRING, Operation, record
from django_fieldspace.api.views import RouterWideView
from django_fieldspace.conf import get_settings

VERSION = 1
SALT = "django_fieldspace.ticket"
TICKET = record({"ticket": STRING, "expires_in": INTEGER})


class TicketView(RouterWideView):
    permission_classes = (permissions.IsAuthenticated,)
    resource_type = "Ticket"
    operations = {"post": Operation("Get a ticket for streams", {201: record({"data": TICKET, "meta": META})})}

    def post(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        authenticator, user = request.successful_authenticator, request.user
        claims = {"version": VERSION, "user": str(user.pk), "by": _name(authenticator), "secret": _secret(user)}
        if isinstance(authenticator, authentication.SessionAuthentication):
            claims["session"] = request.session.session_key
        elif not isinstance(authenticator, authentication.BasicAuthentication):  # A password stays out of URLs.
            claims["authorization"] = request.headers.get("Authorization")
        ticket = _cipher().encrypt(json.dumps(claims).encode()).decode().rstrip("=")
        return Response(self.envelope({"ticket": ticket, "expires_in": get_settings().STREAM_TICKET_SECONDS}), 201)


class TicketAuthentication(authentication.BaseAuthentication):
    """Accepts a ticket that one of the view's own authenticators earned. An open stream outlives its expiry."""

    def __init__(self, others: list[Any], *, opening: bool) -> None:
        self.others, self.opening = others, opening

    def authenticate(self, request: Request) -> tuple[Any, Any] | None:
        if (ticket := request.query_params.get("ticket")) is None:
            return None
        seconds = get_settings().STREAM_TICKET_SECONDS if self.opening else None
        try:
            claims = json.loads(_cipher().decrypt(ticket + "=" * (-len(ticket) % 4), seconds))
        except (InvalidToken, ValueError):
            raise exceptions.AuthenticationFailed("The ticket has expired or is not ours. Get a new one.") from None
        issuer = next((other for other in self.others if _name(other) == claims["by"]), None)
        found = issuer and claims["version"] == VERSION and self._verify(request, issuer, claims)
        if (
            not found
            or str(found[0].pk) != claims["user"]
            or not constant_time_compare(_secret(found[0]), claims["secret"])
        ):
            raise exceptions.AuthenticationFailed("The credentials behind this ticket are no longer valid.")
        return found[0], found[1]

    def _verify(self, request: Request, issuer: Any, claims: dict[str, Any]) -> Any:
        if header := claims.get("authorization"):
            original = copy.copy(request._request)
            original.META = {**original.META, "HTTP_AUTHORIZATION": header}
            original.__dict__.pop("headers", None)
            return issuer.authenticate(Request(original))
        if "session" in claims:
            session = import_module(settings.SESSION_ENGINE).SessionStore(claims["session"])
            if session.get(auth.SESSION_KEY) is None:
                return None
        user = auth.get_user_model()._default_manager.filter(pk=claims["user"]).first()
        return (user, None) if user and user.is_active else None


def _name(authenticator: Any) -> str:
    return f"{type(authenticator).__module__}.{type(authenticator).__qualname__}"


def _secret(user: Any) -> str:
    """Changes with the password."""
    return salted_hmac(SALT, getattr(user, "password", ""), algorithm="sha256").hexdigest()[:16]


def _cipher() -> MultiFernet:
    secrets = (settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS)
    keys = (salted_hmac(SALT, "key", secret, algorithm="sha256").digest() for secret in secrets)
    return MultiFernet([Fernet(base64.urlsafe_b64encode(key)) for key in keys])
