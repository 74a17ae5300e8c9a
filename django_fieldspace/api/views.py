"""The base of every endpoint: its defaults, throttling, envelopes and standard headers."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from django.apps import apps
from django.core.signals import got_request_exception
from django.db import connections, transaction
from django.http import HttpRequest, HttpResponseBase
from django.utils.cache import patch_vary_headers
from django.utils.log import log_response
from rest_framework import permissions
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.settings import api_settings
from rest_framework.throttling import BaseThrottle, ScopedRateThrottle, SimpleRateThrottle
from rest_framework.views import APIView

from django_fieldspace import compat
from django_fieldspace.api import callers, subrequests, traits
from django_fieldspace.api.callers import challenge_for
from django_fieldspace.api.http import errors, media
from django_fieldspace.api.http.authentication import default_authentication_classes
from django_fieldspace.api.http.media import Negotiation
from django_fieldspace.api.openapi.vocabulary import Operation
from django_fieldspace.api.subrequests import StopAfter, context_of
from django_fieldspace.backends import deadlines
from django_fieldspace.backends.sql import DEADLOCK, sqlstate
from django_fieldspace.conf import get_settings
from django_fieldspace.feed.primary import reading_primary

ValueT = TypeVar("ValueT")
VARY = ("Accept", "Authorization", "Cookie")
#: Holds the cache keys of the rate throttles that have counted a request.
PAID = "fieldspace_paid_throttles"


class FromSettings(Generic[ValueT]):
    """A class attribute, worked out when read. A subclass or ``as_view()`` can replace it."""

    def __init__(self, read: Callable[[], ValueT]) -> None:
        self.read = read

    def __get__(self, instance: Any, owner: Any = None) -> ValueT:
        return self.read()


class OptionalSchema:
    """A view's ``schema``: ours if drf-spectacular is installed, else the project's default."""

    def __get__(self, view: Any, owner: Any = None) -> Any:
        inspector = _default_inspector
        if view is not None:
            inspector = vars(view).get("schema", inspector)
        found: Any = inspector() if callable(inspector) else inspector
        if found is not None:
            found.view = view
        return found

    def __set__(self, view: Any, inspector: Any) -> None:
        """Keep the inspector that ``@extend_schema`` or ``@action`` gives a view."""
        vars(view)["schema"] = inspector


def _default_inspector() -> Any:
    if not apps.is_installed("drf_spectacular"):
        return api_settings.DEFAULT_SCHEMA_CLASS()
    from django_fieldspace.api.openapi.inspector import EnvelopeSchema

    return EnvelopeSchema()


def default_permission_classes() -> list[Any]:
    """Return ``IsAuthenticated`` and the project's defaults, which so can only be stricter."""
    classes = [permissions.IsAuthenticated, *api_settings.DEFAULT_PERMISSION_CLASSES]
    return list(dict.fromkeys(classes))


def without_atomic_requests(view: ValueT) -> ValueT:
    """Exempt a view that opens its own transactions, or must answer with the database away."""
    for alias in connections:
        view = transaction.non_atomic_requests(alias)(view)  # type: ignore[type-var]
    return view


@dataclass(frozen=True)
class Arrival:
    """The time, and the open transactions, when a request reached its view."""

    epoch_seconds: float
    counter: float
    #: The databases with ``ATOMIC_REQUESTS`` that were in a transaction.
    atomic: frozenset[str]

    @classmethod
    def now(cls) -> Arrival:
        atomic = frozenset(
            alias
            for alias, options in connections.settings.items()
            if options["ATOMIC_REQUESTS"] and connections[alias].in_atomic_block
        )
        return cls(time.time(), time.perf_counter(), atomic)


@traits.register
class EnvelopeView(compat.WithoutModelPermissions, APIView):
    """A view that ignores the project's global renderers, parsers and exception handler."""

    authentication_classes: Any = FromSettings(default_authentication_classes)
    permission_classes: Any = FromSettings(default_permission_classes)
    throttle_classes: Any = FromSettings(lambda: api_settings.DEFAULT_THROTTLE_CLASSES)
    renderer_classes = (media.JSONRenderer,)
    parser_classes = (media.JSONParser, media.MergePatchParser, media.JSONPatchParser)
    content_negotiation_class = Negotiation

    #: ``meta.resourceType``.
    resource_type: str | None = None
    #: ``Cache-Control`` for successful reads, in place of the ``CACHE_CONTROL`` setting.
    cache_control: str | None = None

    schema: Any = OptionalSchema()
    #: How OpenAPI describes each method, and the name and schema of an error.
    operations: Mapping[str, Operation] = {}
    error_schema = ("Error", errors.error_envelope())

    def get_operations(self) -> Mapping[str, Operation]:
        return self.operations

    def get_openapi_tag(self, path: str) -> str:
        return next((part for part in path.split("/") if part not in ("", "api")), "api")

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        with reading_primary():
            return super().dispatch(request, *args, **kwargs)

    def initialize_request(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Request:
        self._arrival = Arrival.now()
        subrequests.note_arrival(request, self)
        return super().initialize_request(request, *args, **kwargs)

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        media.measure_chunked_body(compat.django_request(request))
        with callers.checking(request, admits_anonymous=isinstance(self, RouterWideView)):
            super().initial(request, *args, **kwargs)
        subrequests.reach(StopAfter.PERMISSIONS, request)

    def check_throttles(self, request: Request) -> None:
        check_throttles(self, request)

    def get_authenticators(self) -> list[Any]:
        own = super().get_authenticators()
        subrequests.inherit_credentials(getattr(self, "request", None), own)
        return own

    def get_authenticate_header(self, request: Request) -> str | None:  # type: ignore[override]
        return challenge_for(request, self.get_authenticators())

    def get_resource_type(self) -> str:
        return self.resource_type or type(self).__name__

    def envelope(self, data: Any, permissions: Any = None, **meta: Any) -> dict[str, Any]:
        """Return the body of a successful response."""
        meta["resourceType"] = self.get_resource_type()
        meta["responseTime"] = round((time.perf_counter() - self._arrival.counter) * 1000)
        meta["date"] = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(self._arrival.epoch_seconds))
        user_id = getattr(self.request.user, "pk", None)
        if user_id is not None:
            meta["user"] = str(user_id)
        if permissions is None:
            return {"data": data, "meta": meta}
        return {"data": data, "permissions": permissions, "meta": meta}

    def error_body(self, problem: errors.Problem) -> dict[str, Any]:
        return problem.body()

    def get_exception_handler(self) -> Callable[[Exception, Any], Response]:
        return self._respond_to

    def finalize_response(
        self, request: Request, response: Response, *args: Any, **kwargs: Any
    ) -> Response:
        response = super().finalize_response(request, response, *args, **kwargs)
        cache_control = "no-store"
        if request.method in ("GET", "HEAD") and response.status_code in (200, 304):
            cache_control = self.cache_control or get_settings().CACHE_CONTROL
        add_standard_headers(response, cache_control)
        if isinstance(response, Response):
            response.add_post_render_callback(self._break_cycles)
        return response

    def _respond_to(self, error: Exception, context: Any) -> Response:
        if context_of(self.request).is_internal:
            raise error
        if context_of(self.request).batch and sqlstate(error) == DEADLOCK:
            raise error  # The batch is run again, so nothing has failed yet.
        problem = errors.describe(deadlines.blame(error))
        response = Response(self.error_body(problem), problem.status, headers=problem.headers)
        request = compat.django_request(self.request)
        if problem is errors.UNEXPECTED:
            got_request_exception.send(sender=None, request=request)
        if problem.status >= 500:
            words = (response.reason_phrase, request.path)
            log_response("%s: %s", *words, response=response, request=request, exception=error)
        if not context_of(request).batch:
            _roll_back_atomic_requests(request, self._arrival)
        return response

    def _break_cycles(self, response: Any) -> None:
        """Break DRF's reference cycles, in which large pages pile up until they are collected."""
        response.renderer_context.pop("response", None)
        vars(self).pop("response", None)


@traits.register
class RouterWideView(EnvelopeView):
    """Serves a whole router, and so takes any credentials that one of its views does."""

    #: The router's URL patterns, relative to this view's parent path.
    patterns: Sequence[Any] = ()
    versioning_class = None

    def get_authenticators(self) -> list[Any]:
        views = [item.callback.cls for item in self.patterns if hasattr(item.callback, "cls")]
        kinds = [kind for view in views for kind in view.authentication_classes]
        return [kind() for kind in dict.fromkeys(kinds)]


def add_standard_headers(response: HttpResponseBase, cache_control: str) -> None:
    settings = get_settings()
    response.headers.setdefault("Cache-Control", cache_control)
    patch_vary_headers(response, VARY)
    if settings.BACKOFF_SECONDS:
        response["Backoff"] = str(settings.BACKOFF_SECONDS)
    if settings.ALERT:
        response["Alert"] = json.dumps(settings.ALERT)


def _roll_back_atomic_requests(request: HttpRequest, arrival: Arrival) -> None:
    """Roll back what ``ATOMIC_REQUESTS`` opened round the view, as no exception will reach it."""
    view = request.resolver_match and request.resolver_match.func
    for alias in arrival.atomic - compat.non_atomic_databases(view):
        connections[alias].set_rollback(True)


# Throttling


def check_throttles(view: APIView, request: Request) -> None:
    """Charge a request to its throttles. An internal one skips those that its outer one paid."""
    context = context_of(request)
    if not context.is_throttled:
        return
    paid_by_outer = getattr(context.outer, PAID, ()) if context.is_internal else ()
    paid = set()
    refusing = []
    for throttle in view.get_throttles():
        if paid_by_outer and _key_of(throttle, request, view) in paid_by_outer:
            continue
        if not throttle.allow_request(request, view):
            refusing.append(throttle)
        paid.add(getattr(throttle, "key", None))
    setattr(request, PAID, paid - {None})
    if refusing:
        waits: list[Any] = [throttle.wait() for throttle in refusing]
        view.throttled(request, max(filter(None, waits), default=None))  # type: ignore[arg-type]


def credit(outer: Request, inner: Request) -> None:
    """Spare a request's later sub-requests the throttles that this one has paid."""
    setattr(outer, PAID, {*getattr(outer, PAID, ()), *getattr(inner, PAID, ())})


def _key_of(throttle: BaseThrottle, request: Request, view: APIView) -> str | None:
    if not isinstance(throttle, SimpleRateThrottle):
        return None
    if isinstance(throttle, ScopedRateThrottle):
        throttle.scope = getattr(view, throttle.scope_attr, None)
    return throttle.get_cache_key(request, view)
