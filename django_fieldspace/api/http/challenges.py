"""Chooses the ``WWW-Authenticate`` header of a 401."""

from __future__ import annotations

from collections.abc import Sequence

from rest_framework.authentication import BaseAuthentication, SessionAuthentication
from rest_framework.request import Request

from django_fieldspace.api.http import callers

#: No browser knows this scheme, so none asks for a password.
SESSION = 'Session realm="api"'


def challenge_for(request: Request, authenticators: Sequence[BaseAuthentication]) -> str | None:
    """The first of any authenticator, so that a session listed first still gives 401.

    A browser answers Basic with a box of its own, and keeps the script that asked waiting. A page
    whose session has ended needs to hear of that.
    """
    challenges = (item.authenticate_header(request) for item in authenticators)
    first = next(filter(None, challenges), None)
    is_basic = first is not None and first.lower().startswith("basic ")
    has_sessions = any(isinstance(item, SessionAuthentication) for item in authenticators)
    return SESSION if is_basic and has_sessions and _is_from_script(request) else first


def _is_from_script(request: Request) -> bool:
    """Browsers send ``Sec-Fetch-Dest`` only to secure origins. Our client's header stands in."""
    return request.META.get("HTTP_SEC_FETCH_DEST") == "empty" or callers.IN_META in request.META
