"""Checks that a request is from the user whom its client expects, and words the 401 if not.

``Fieldspace-Caller`` keeps one user's copy and unsent edits from passing for another's.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rest_framework.authentication import BaseAuthentication, SessionAuthentication
from rest_framework.request import Request

from django_fieldspace.api.http.errors import DENIED, Refusal
from django_fieldspace.api.subrequests import context_of
from django_fieldspace.crypto import digest

HEADER = "Fieldspace-Caller"
IN_META = "HTTP_FIELDSPACE_CALLER"


def caller_id(user: Any) -> str:
    """Return an opaque id for a user. It is no credential, and outlives a new ``SECRET_KEY``."""
    return digest(f"caller {getattr(user, 'pk', None)}", 16)


def is_known(user: Any) -> bool:
    return bool(getattr(user, "is_authenticated", False))


def is_same(request: Request, user: Any) -> bool:
    """Whether the request names this user, or nobody."""
    claimed = request.META.get(IN_META)
    return not claimed or claimed == caller_id(user)


def require_same(request: Request, user: Any) -> None:
    if not is_same(request, user):
        problem = f"This request is not from the user whom its {HEADER} header names."
        details = {"reason": "caller_changed", "logged_out": None if is_known(user) else True}
        raise Refusal(409, f"{problem} Nothing was read or written.", **details)


@contextmanager
def checking(request: Request, *, admits_anonymous: bool) -> Iterator[None]:
    """Check ``Fieldspace-Caller`` round a view's authentication and permissions.

    Another user gets the 409 in place of a 403, which a client would blame on its edit. Someone who
    is logged out gets the 401, if there is one.
    """
    if IN_META not in request.META or context_of(request).is_internal or not request.authenticators:
        yield
        return
    try:
        yield
    except DENIED:
        if is_known(request.user):
            require_same(request, request.user)
        raise
    if is_known(request.user) or not admits_anonymous:
        require_same(request, request.user)


# The ``WWW-Authenticate`` header of a 401

#: No browser knows this scheme, so none asks for a password.
SESSION = 'Session realm="api"'


def challenge_for(request: Request, authenticators: Sequence[BaseAuthentication]) -> str | None:
    """Return the first challenge of any authenticator, so that a session gives a 401 too.

    A browser answers Basic with a box of its own, and keeps the script that asked waiting. A page
    whose session has ended needs to hear of that.
    """
    challenges = (item.authenticate_header(request) for item in authenticators)
    first = next(filter(None, challenges), None)
    is_basic = first is not None and first.lower().startswith("basic ")
    has_sessions = any(isinstance(item, SessionAuthentication) for item in authenticators)
    return SESSION if is_basic and has_sessions and _is_from_script(request) else first


def _is_from_script(request: Request) -> bool:
    """Whether a page's script sent the request.

    Browsers send ``Sec-Fetch-Dest`` only to secure origins, so our client's header counts too.
    """
    return request.META.get("HTTP_SEC_FETCH_DEST") == "empty" or IN_META in request.META
