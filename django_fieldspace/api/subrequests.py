"""Runs a viewset's action for a caller, as a request of its own."""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from django.http import HttpRequest, HttpResponseBase, QueryDict
from rest_framework import authentication
from rest_framework.authentication import BaseAuthentication
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api.http import media
from django_fieldspace.api.http.authentication import (
    BearerTokenAuthentication,
    CachedBasicAuthentication,
)
from django_fieldspace.api.http.errors import describe
from django_fieldspace.api.media_types import MULTIPART
from django_fieldspace.backends.deadlines import OutOfTime

# What a request knows of the one that made it: a batch, or a request that sent it on an errand.

BATCHED = "fieldspace_batched"
ERRAND = "fieldspace_errand"

#: These look at the credentials alone. Any other may also look at the method, the path or the view.
ASKED_ONCE = (
    BearerTokenAuthentication,
    CachedBasicAuthentication,
    authentication.BasicAuthentication,
    authentication.SessionAuthentication,
    authentication.TokenAuthentication,
)


class Goal(enum.Enum):
    """How far a request is to go."""

    #: To the end of authentication and permissions.
    ADMISSION = enum.auto()
    #: Through the project's handler too, and on to the point of reading a page or taking a lock.
    AUTHORISATION = enum.auto()
    ANSWER = enum.auto()


class Allowed(BaseException):
    """Ends a request that has reached a goal short of its answer. No handler should catch it."""

    def __init__(self, request: Request | None = None) -> None:
        self.request = request


@dataclass(frozen=True)
class Batched:
    outer: Request
    goal: Goal
    #: Whether a write may leave its stamp to the batch, which then reads the record itself.
    stamps_later: bool
    #: Told the database of a write that has been authorised, before it takes any lock.
    before_writing: Callable[[str], None]


@dataclass(frozen=True)
class Errand:
    """A part of a request that amounts to another of DRF's actions. Its errors are raised."""

    outer: Request
    goal: Goal
    #: Whether it goes to the viewset that has just authenticated the outer request.
    is_at_home: bool
    #: What the write path tells its handler.
    brief: object = None


def batch_of(request: HttpRequest | None) -> Batched | None:
    return getattr(request, BATCHED, None)


def errand_of(request: HttpRequest | None) -> Errand | None:
    return getattr(request, ERRAND, None)


def brief_of(request: HttpRequest) -> object:
    errand = errand_of(request)
    return errand and errand.brief


def goal_of(request: HttpRequest) -> Goal:
    inner = errand_of(request) or batch_of(request)
    return inner.goal if inner else Goal.ANSWER


def stop_at(goal: Goal, request: Request) -> None:
    if goal_of(request) is goal:
        raise Allowed(request)


def inherit_credentials(request: HttpRequest | None, own: list[BaseAuthentication]) -> None:
    """Spare the view's authenticator that has already accepted the outer request from asking again.

    It stays in its place, since permissions can look at which one succeeded.
    """
    errand = errand_of(request)
    inner = errand or batch_of(request)
    if inner is None:
        return
    outer = inner.outer
    kind: Any = type(outer.successful_authenticator)
    if kind not in ASKED_ONCE and not (errand and errand.is_at_home):
        return
    for authenticator in own:
        if type(authenticator) is kind:
            vars(authenticator)["authenticate"] = lambda request: (outer.user, outer.auth)


# A request that another one makes: one of a batch's, or an errand.

#: These describe the outer request alone.
NOT_INHERITED = (
    "HTTP_IF_",
    "HTTP_RESPONSE_BEHAVIOR",
    "HTTP_TRANSFER_ENCODING",
    "HTTP_ACCEPT_ENCODING",
    "HTTP_CONTENT_",
)
#: Holds the ``user`` that middleware gave a request, which DRF overwrites with its own.
SESSION_USER = "fieldspace_session_user"
#: Marks a request whose multipart body has been made into an envelope.
IS_UPLOAD = "fieldspace_is_upload"
#: Holds the envelope of an upload's errand. Its files are handed on, and never encoded again.
FORWARDED = "fieldspace_forwarded"


def remember_session_user(request: HttpRequest) -> None:
    vars(request).setdefault(SESSION_USER, getattr(request, "user", None))


class SubRequest(compat.DerivedRequest):
    def __init__(
        self,
        outer: HttpRequest,
        method: str,
        path: str,
        query: str = "",
        headers: Mapping[str, str] | None = None,
        body: Any = None,
    ) -> None:
        is_upload = body is not None and hasattr(outer, IS_UPLOAD)
        # DRF asks no parser about an empty body.
        raw = b"" if body is None else media.dumps({} if is_upload else body)
        super().__init__(outer, raw)
        vars(self)[FORWARDED] = body if is_upload else None
        # SessionAuthentication trusts `user`, so a token's user must not be found there.
        self.user = getattr(outer, SESSION_USER)
        vars(self).pop("auth", None)
        script_prefix = outer.path.removesuffix(outer.path_info)
        self.method = method
        self.path = path
        self.path_info = path.removeprefix(script_prefix)
        query = quote(query, safe="%&=+,")
        self.GET = QueryDict(query)

        inherited = outer.META.items()
        meta = {name: value for name, value in inherited if not name.startswith(NOT_INHERITED)}
        for name, value in (headers or {}).items():
            meta[f"HTTP_{name.upper().replace('-', '_')}"] = value
        meta["REQUEST_METHOD"] = method
        meta["PATH_INFO"] = self.path_info
        meta["QUERY_STRING"] = query
        meta["CONTENT_TYPE"] = meta.pop("HTTP_CONTENT_TYPE", media.JSON)
        if is_upload:
            meta["CONTENT_TYPE"] = MULTIPART
        meta["CONTENT_LENGTH"] = str(len(raw))
        self.META = meta


# Runs the part of a request that amounts to another of DRF's actions, as a request of its own.
#
# It goes through the viewset's ``dispatch()``, so whatever guards that action guards it here too.

METHODS = {"list": "GET", "retrieve": "GET", "create": "POST", "update": "PUT", "destroy": "DELETE"}


@dataclass(frozen=True)
class Address:
    action: str
    path: str
    kwargs: Mapping[str, Any]
    query: str


class Declined(Exception):
    """An errand's handler has refused it by returning this response."""

    def __init__(self, response: HttpResponseBase) -> None:
        self.response = response


@dataclass(frozen=True)
class Visit:
    """An errand that is ready to run on a view of its own."""

    view: Any
    address: Address
    errand: Errand

    def answer(self, body: Any = None) -> HttpResponseBase | None:
        """None if the caller is refused."""
        try:
            response = run(self.view, self.address, self.errand, body)
        except Exception as error:
            if describe(error).status >= 500 or isinstance(error, OutOfTime):
                raise
            return None
        return response if response.status_code < 300 else None

    def is_allowed(self, body: Any = None) -> bool:
        try:
            return self.answer(body) is not None
        except Allowed:
            return True

    def require(self) -> None:
        """Raise the refusal, if there is one."""
        try:
            response = run(self.view, self.address, self.errand)
        except Allowed:
            return
        if response.status_code >= 300:
            raise Declined(response)


def run(view: Any, address: Address, errand: Errand, body: Any = None) -> HttpResponseBase:
    """Dispatch as the view function of ``as_view()`` does. The view may have served before."""
    method = METHODS[address.action]
    outer = compat.django_request(errand.outer)
    request = SubRequest(outer, method, address.path, address.query, body=body)
    setattr(request, ERRAND, errand)
    view.action_map = {method.lower(): address.action}
    view.detail = address.action not in ("list", "create")
    view.setup(request, **address.kwargs)
    setattr(
        view, method.lower(), getattr(view, address.action, None) or view.http_method_not_allowed
    )
    response: HttpResponseBase = view.dispatch(request, **address.kwargs)
    return response


def unfinalized(request: Request, response: Any, *args: Any, **kwargs: Any) -> Any:
    """Stands in for ``finalize_response()``, where the outer request's will see the response."""
    return response
