"""What every endpoint shares: authentication defaults, the envelopes, and the headers from settings."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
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
from rest_framework.views import APIView

from django_fieldspace.api import errors, media, openapi
from django_fieldspace.api.authentication import default_authentication_classes
from django_fieldspace.api.batch_context import BatchContext
from django_fieldspace.conf import get_settings

ValueT = TypeVar("ValueT")
VARY = "Accept, Authorization, Cookie"
STOCK_MODULES = ("django.", "rest_framework.", "django_fieldspace.")


class FromSettings(Generic[ValueT]):
    """A class attribute that is worked out when read, and that a subclass or ``as_view()`` can replace."""

    def __init__(self, read: Callable[[], ValueT]) -> None:
        self.read = read

    def __get__(self, instance: Any, owner: Any = None) -> ValueT:
        return self.read()


def default_permission_classes() -> list[Any]:
    """A project's default can make our endpoints stricter, and never opens them."""
    return list(dict.fromkeys([permissions.IsAuthenticated, *api_settings.DEFAULT_PERMISSION_CLASSES]))


class OptionalSchema:
    """Our OpenAPI description where drf-spectacular is in use, and the project's default otherwise."""

    def __get__(self, view: Any, owner: Any = None) -> Any:
        inspector = vars(view).get("schema", self._default) if view else self._default
        if callable(inspector):
            inspector = inspector()
        if inspector is not None:
            inspector.view = view
        return inspector

    def __set__(self, view: Any, inspector: Any) -> None:
        """``@extend_schema`` and ``@action`` give a view one of its own."""
        vars(view)["schema"] = inspector

    def _default(self) -> Any:
        if not apps.is_installed("drf_spectacular"):
            return api_settings.DEFAULT_SCHEMA_CLASS()
        from django_fieldspace.api.schema import EnvelopeSchema

        return EnvelopeSchema()


def without_atomic_requests(view: ValueT) -> ValueT:
    """For a view that opens the transactions that it needs, or that must answer with the database away."""
    for alias in connections:
        view = transaction.non_atomic_requests(alias)(view)  # type: ignore[type-var]
    return view


class EnvelopeView(APIView):
    """A view that ignores the project's global renderers, parsers and exception handler."""

    authentication_classes: Any = FromSettings(default_authentication_classes)
    permission_classes: Any = FromSettings(default_permission_classes)
    throttle_classes: Any = FromSettings(lambda: api_settings.DEFAULT_THROTTLE_CLASSES)
    renderer_classes = (media.JSONRenderer,)
    parser_classes = (media.JSONParser, media.MergePatchParser, media.JSONPatchParser)
    content_negotiation_class = media.Negotiation

    #: ``meta.resourceType``.
    resource_type: str | None = None
    #: ``Cache-Control`` for successful reads, in place of the ``CACHE_CONTROL`` setting.
    cache_control: str | None = None
    batch: BatchContext | None = None
    # A project-wide DjangoModelPermissions has no model to ask about, except on a viewset.
    _ignore_model_permissions = True

    schema: Any = OptionalSchema()
    #: How OpenAPI describes each method, and the name and schema of an error.
    operations: Mapping[str, openapi.Operation] = {}
    error_schema = ("Error", openapi.error_envelope())
    has_record_operation = False

    def get_operations(self) -> Mapping[str, openapi.Operation]:
        return self.operations

    def get_openapi_tag(self, path: str) -> str:
        return next((part for part in path.split("/") if part not in ("", "api")), "api")

    def initialize_request(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Request:
        self._received, self._started = time.time(), time.perf_counter()
        self.batch = getattr(request, "fieldspace_batch", None)
        atomic = [alias for alias, options in connections.settings.items() if options["ATOMIC_REQUESTS"]]
        self._in_transaction = {alias for alias in atomic if connections[alias].in_atomic_block}
        return super().initialize_request(request, *args, **kwargs)

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        media.measure_chunked_body(request._request)
        super().initial(request, *args, **kwargs)

    def get_authenticators(self) -> list[Any]:
        own = super().get_authenticators()
        return self.batch.authenticators(own) if self.batch else own

    def get_authenticate_header(self, request: Request) -> str | None:  # type: ignore[override]
        """The first challenge that any authenticator has, so that a session listed first still gives 401."""
        challenges = (authenticator.authenticate_header(request) for authenticator in self.get_authenticators())
        return next(filter(None, challenges), None)

    def get_resource_type(self) -> str:
        return self.resource_type or type(self).__name__

    def envelope(self, data: Any, permissions: Any = None, **meta: Any) -> dict[str, Any]:
        """The body of a successful response."""
        meta |= {
            "resourceType": self.get_resource_type(),
            "responseTime": round((time.perf_counter() - self._started) * 1000),
            "date": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(self._received)),
        }
        if (user_id := getattr(self.request.user, "pk", None)) is not None:
            meta["user"] = str(user_id)
        return {"data": data, **({} if permissions is None else {"permissions": permissions}), "meta": meta}

    def error_body(self, problem: errors.Problem) -> dict[str, Any]:
        return problem.body()

    def get_exception_handler(self) -> Callable[[Exception, Any], Response]:
        return self._respond_to

    def _respond_to(self, error: Exception, context: Any) -> Response:
        problem, request = errors.describe(error), self.request._request
        response = Response(self.error_body(problem), problem.status, headers=problem.headers)
        response.cause = error  # type: ignore[attr-defined]
        if problem is errors.UNEXPECTED:
            got_request_exception.send(sender=None, request=request)
        if problem.status >= 500:
            reason = response.reason_phrase
            log_response("%s: %s", reason, request.path, response=response, request=request, exception=error)
        # No exception will reach the transactions that ATOMIC_REQUESTS opened round this view.
        exempt: set[str] = getattr(
            request.resolver_match and request.resolver_match.func, "_non_atomic_requests", set()
        )
        for alias in () if self.batch else self._in_transaction - exempt:
            connections[alias].set_rollback(True)
        return response

    def finalize_response(self, request: Request, response: Response, *args: Any, **kwargs: Any) -> Response:
        response = super().finalize_response(request, response, *args, **kwargs)
        is_read = request._request.method in ("GET", "HEAD") and response.status_code in (200, 304)
        add_standard_headers(response, (self.cache_control or get_settings().CACHE_CONTROL) if is_read else "no-store")
        if isinstance(response, Response):
            response.add_post_render_callback(self._let_go)
        return response

    def _let_go(self, response: Any) -> None:
        """DRF ties a response into reference cycles, where large pages would pile up between garbage collections."""
        response.renderer_context.pop("response", None)
        vars(self).pop("response", None)


class RouterWideView(EnvelopeView):
    """Serves a whole router, and so takes any credentials that one of its views does."""

    #: The router's URL patterns, relative to this view's parent path.
    patterns: Sequence[Any] = ()
    versioning_class = None

    def get_authenticators(self) -> list[Any]:
        views = (pattern.callback.cls for pattern in self.patterns if hasattr(pattern.callback, "cls"))
        return [kind() for kind in dict.fromkeys(kind for view in views for kind in view.authentication_classes)]


def variant_of(viewset: type, bases: tuple[type, ...], **attributes: Any) -> Any:
    """A subclass for another protocol. It keeps the name, by which the feed knows a viewset's readers."""
    names = {"__module__": viewset.__module__, "__qualname__": viewset.__qualname__, "__doc__": viewset.__doc__}
    return type(viewset.__name__, bases, names | attributes)


@lru_cache(maxsize=1024)
def overrides(view: Any, *names: str) -> bool:
    """Whether the project's own part of a view class defines or decorates any of these methods."""
    own = (base for base in view.__mro__ if not base.__module__.startswith(STOCK_MODULES))
    return any(name in vars(base) for base in own for name in names)


def add_standard_headers(response: HttpResponseBase, cache_control: str) -> None:
    settings = get_settings()
    response.headers.setdefault("Cache-Control", cache_control)
    if "Vary" in response.headers:
        patch_vary_headers(response, VARY.split(", "))
    else:
        response.headers["Vary"] = VARY
    if settings.BACKOFF_SECONDS:
        response["Backoff"] = str(settings.BACKOFF_SECONDS)
    if settings.ALERT:
        response["Alert"] = json.dumps(settings.ALERT)
