"""The one way to run a viewset for a caller, as a part of another request.

A batch runs each of its requests this way, and a sync each collection's list. So does a request
that does the work of another action, such as a PUT that creates. A sub-request goes through the
view's ``dispatch()``, so whatever guards that action guards it here too.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.urls import ResolverMatch
from rest_framework import authentication
from rest_framework.request import Request

from django_fieldspace import compat
from django_fieldspace.api.fastpath.batches import RunMemo
from django_fieldspace.api.http import media
from django_fieldspace.api.http.authentication import (
    BearerTokenAuthentication,
    CachedBasicAuthentication,
)
from django_fieldspace.api.http.errors import describe
from django_fieldspace.api.media_types import JSON, MULTIPART
from django_fieldspace.backends.deadlines import OutOfTime

METHODS = {"list": "GET", "retrieve": "GET", "create": "POST", "update": "PUT", "destroy": "DELETE"}
#: These headers describe the outer request alone.
NOT_INHERITED = (
    "HTTP_IF_",
    "HTTP_RESPONSE_BEHAVIOR",
    "HTTP_TRANSFER_ENCODING",
    "HTTP_ACCEPT_ENCODING",
    "HTTP_CONTENT_",
)
#: These look at the credentials alone. Any other may also look at the method, the path or the view.
ASKED_ONCE = (
    BearerTokenAuthentication,
    CachedBasicAuthentication,
    authentication.BasicAuthentication,
    authentication.SessionAuthentication,
    authentication.TokenAuthentication,
)

#: The request attributes that hold its ``Context``, and the first view that has taken it.
CONTEXT = "fieldspace_context"
VIEW = "fieldspace_view"
#: Holds the ``user`` that middleware gave a request, which DRF overwrites with its own.
SESSION_USER = "fieldspace_session_user"
#: Marks a request whose multipart body has been made into an envelope.
IS_UPLOAD = "fieldspace_is_upload"
#: Holds the envelope of an upload's sub-request. Its files are handed on, and not encoded again.
FORWARDED = "fieldspace_forwarded"


class StopAfter(enum.Enum):
    """How far a sub-request goes, if its answer is not wanted."""

    #: ``initial()``: authentication and permissions.
    PERMISSIONS = enum.auto()
    #: The project's handler too, up to the point of reading a page or taking a lock.
    GUARDS = enum.auto()


class Purpose(enum.Enum):
    """What the write path wants of a handler, beyond its usual work."""

    #: Check access to the row although it has been soft-deleted.
    DELETED_ROW = enum.auto()
    #: Create the record that a PUT did not find.
    PUT = enum.auto()
    #: Delete one of many records, which are locked, stamped and announced together.
    BULK_DELETE = enum.auto()


@dataclass(frozen=True)
class InBatch:
    """What a batch tells one of its requests."""

    #: Called with the database of a write that has been authorised, before it takes any lock.
    before_writing: Callable[[str], None]
    #: Whether a write may leave its stamp to the batch, which then reads the record itself.
    stamps_later: bool
    #: False if the write's failure undoes the whole batch.
    has_savepoint: bool
    #: When a batch is repeated, the stored response to this request.
    first_response: Any
    #: The record's id, if the batch has locked it already.
    locked_id: Any
    #: What this request shares with the like ones before it. None without fast paths.
    memo: RunMemo | None


@dataclass(frozen=True)
class Context:
    """Why a request is made. One that came from a client has the defaults."""

    outer: Request | None = None
    stop_after: StopAfter | None = None
    #: Whether we ask for ourselves. Errors are then raised, and not put in a response.
    is_internal: bool = False
    is_throttled: bool = True
    #: Whether it goes to the viewset that has just authenticated the outer request.
    is_same_viewset: bool = False
    batch: InBatch | None = None
    purpose: Purpose | None = None
    #: With ``Purpose.PUT``, the stored row that has the id, if there is one.
    found: Any = None
    #: Takes the view, and answers in place of our ``list()``.
    answer_list: Callable[[Any], HttpResponse] | None = None

    @classmethod
    def internal(cls, outer: Request, stop_after: StopAfter | None, **others: Any) -> Context:
        """Make the context of a request of our own. It is throttled only if it runs to its end."""
        others.setdefault("is_throttled", stop_after is None)
        return cls(outer, stop_after, is_internal=True, batch=context_of(outer).batch, **others)


FROM_CLIENT = Context()


def context_of(request: HttpRequest | None) -> Context:
    return getattr(request, CONTEXT, FROM_CLIENT)


def memo_of(request: HttpRequest | None) -> RunMemo | None:
    """Return the memo of one of a batch's own requests. Their sub-requests have none."""
    context = context_of(request)
    is_batchs_own = not context.is_internal or context.purpose is Purpose.PUT
    return context.batch.memo if context.batch and is_batchs_own else None


class Stop(BaseException):
    """Ends a sub-request early. Only ``SubRequest.run()`` catches it."""


def reach(point: StopAfter, request: Request) -> None:
    """Stop the request here, if it was to go no further."""
    if context_of(request).stop_after is point:
        raise Stop


class Declined(Exception):
    """A sub-request's handler has refused it by returning this response."""

    def __init__(self, response: HttpResponseBase) -> None:
        self.response = response


@dataclass(frozen=True)
class Address:
    """What a sub-request asks for."""

    method: str
    path: str
    query: str = ""
    headers: Mapping[str, str] | None = None
    body: Any = None
    #: Whether the body is an envelope with files in it. So it is, too, within an upload.
    has_files: bool = False


class SubRequest:
    """A request that is ready to run. Make one with ``to_route()`` or ``to_action()``."""

    def __init__(self, context: Context, address: Address, send: Callable[..., Any]) -> None:
        self.request = _derive(context, address)
        self._send = send

    @classmethod
    def to_route(cls, match: ResolverMatch, context: Context, address: Address) -> SubRequest:
        """Address one of the routes of the mount that the outer request came to."""
        assert context.outer is not None
        # Versioning schemes read the mount's arguments and its namespace.
        mount = context.outer.resolver_match or match
        kwargs = {**(context.outer.parser_context or {}).get("kwargs", {}), **match.kwargs}
        made = cls(context, address, lambda request: match.func(request, *match.args, **kwargs))
        made.request.resolver_match = ResolverMatch(
            match.func,
            match.args,
            kwargs,
            match.url_name,
            list(mount.app_names),
            list(mount.namespaces),
            match.route,
        )
        return made

    @classmethod
    def to_action(
        cls, view: Any, action: str, kwargs: Mapping[str, Any], context: Context, address: Address
    ) -> SubRequest:
        """Address an action of a viewset instance, which may have served before."""
        return cls(context, address, functools.partial(_dispatch, view, action, kwargs))

    @property
    def view(self) -> Any:
        """The view that took the request. None before it has run, or if that is not one of ours."""
        return getattr(self.request, VIEW)

    def run(self) -> HttpResponseBase | None:
        """Return the response, or None if the request got as far as it was to go."""
        try:
            response: HttpResponseBase = self._send(self.request)
        except Stop:
            return None
        return response

    def require(self) -> HttpResponseBase | None:
        """Run an internal request, and raise its refusal if there is one."""
        response = self.run()
        if response is not None and response.status_code >= 300:
            raise Declined(response)
        return response

    def attempt(self) -> tuple[bool, HttpResponseBase | None]:
        """Run an internal request. Return whether the caller was allowed, and any response."""
        try:
            return True, self.require()
        except Declined:
            return False, None
        except Exception as error:
            if describe(error).status >= 500 or isinstance(error, OutOfTime):
                raise
            return False, None

    def is_allowed(self) -> bool:
        return self.attempt()[0]


def _dispatch(view: Any, action: str, kwargs: Mapping[str, Any], request: Any) -> Any:
    """Set a viewset up and run it, as the function from ``as_view()`` does."""
    method = request.method.lower()
    view.action_map = {method: action}
    view.detail = action not in ("list", "create")
    view.setup(request, **kwargs)
    setattr(view, method, getattr(view, action, None) or view.http_method_not_allowed)
    return view.dispatch(request, **kwargs)


def _derive(context: Context, address: Address) -> HttpRequest:
    """Make a request that has the outer one's credentials, and what middleware gave it."""
    assert context.outer is not None
    outer = compat.django_request(context.outer)
    body = address.body
    is_upload = address.has_files or (body is not None and hasattr(outer, IS_UPLOAD))
    # DRF asks no parser about an empty body.
    raw = b"" if body is None else media.dumps({} if is_upload else body)
    query = quote(address.query, safe="%&=+,")
    request: Any = compat.DerivedRequest(outer, raw, query)
    vars(request).update({CONTEXT: context, VIEW: None, FORWARDED: body if is_upload else None})
    # SessionAuthentication trusts `user`, so a token's user must not be found there.
    request.user = getattr(outer, SESSION_USER)
    vars(request).pop("auth", None)

    request.method = address.method
    request.path = address.path
    request.path_info = address.path.removeprefix(outer.path.removesuffix(outer.path_info))

    meta = {name: value for name, value in outer.META.items() if not name.startswith(NOT_INHERITED)}
    for name, value in (address.headers or {}).items():
        meta[f"HTTP_{name.upper().replace('-', '_')}"] = value
    meta["REQUEST_METHOD"] = address.method
    meta["PATH_INFO"] = request.path_info
    meta["QUERY_STRING"] = query
    content_type = meta.pop("HTTP_CONTENT_TYPE", JSON)
    meta["CONTENT_TYPE"] = MULTIPART if is_upload else content_type
    meta["CONTENT_LENGTH"] = str(len(raw))
    request.META = meta
    derived: HttpRequest = request
    return derived


# What each of our views does for sub-requests


def note_arrival(request: HttpRequest, view: object) -> None:
    """Call this before DRF has authenticated the request."""
    vars(request).setdefault(SESSION_USER, getattr(request, "user", None))
    if context_of(request) is not FROM_CLIENT and getattr(request, VIEW) is None:
        setattr(request, VIEW, view)


def inherit_credentials(request: HttpRequest | None, authenticators: list[Any]) -> None:
    """Spare the authenticator that has accepted the outer request from asking again.

    It stays in its place, since permissions can look at which one succeeded.
    """
    context = context_of(request)
    outer = context.outer
    if outer is None:
        return
    kind: Any = type(outer.successful_authenticator)
    if kind not in ASKED_ONCE and not context.is_same_viewset:
        return
    for authenticator in authenticators:
        if type(authenticator) is kind:
            vars(authenticator)["authenticate"] = lambda request: (outer.user, outer.auth)
