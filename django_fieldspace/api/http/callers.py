"""``Fieldspace-Caller`` keeps one user's copy and unsent edits from passing for another's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rest_framework.request import Request

from django_fieldspace.api.http import inner
from django_fieldspace.api.http.errors import DENIED, Refusal
from django_fieldspace.digests import digest

HEADER = "Fieldspace-Caller"
IN_META = "HTTP_FIELDSPACE_CALLER"


def caller_id(user: Any) -> str:
    """It is no credential. It must outlive a new ``SECRET_KEY``, so that has no part in it."""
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
    """Goes round a view's authentication and permissions.

    Another user gets the 409 in place of a 403, which a client would blame on its edit. Someone who
    is logged out gets the 401, if there is one.
    """
    if IN_META not in request.META or inner.errand_of(request) or not request.authenticators:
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
