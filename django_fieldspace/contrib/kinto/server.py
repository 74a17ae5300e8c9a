"""What a Kinto server has besides records: a root, heartbeats, batches, buckets, collections."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import metadata
from typing import Any

from rest_framework import exceptions
from rest_framework.authentication import BasicAuthentication
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api.batch.requests import Step
from django_fieldspace.api.batch.view import BatchView
from django_fieldspace.api.endpoints.health import HealthView, health_checks
from django_fieldspace.api.endpoints.routes import UnknownRoute
from django_fieldspace.api.http.errors import Refusal, invalid
from django_fieldspace.api.http.messages import (
    Preconditions,
    absolute_url,
    record_changed,
    validators,
)
from django_fieldspace.api.openapi.vocabulary import OBJECT, Operation, record
from django_fieldspace.api.options import default_principals
from django_fieldspace.api.subrequests import Address, Context, StopAfter, SubRequest, context_of
from django_fieldspace.api.views import RouterWideView
from django_fieldspace.conf import get_settings
from django_fieldspace.contrib.kinto.dialect import MISSING_PARENT, KintoErrors
from django_fieldspace.models import principal_of
from django_fieldspace.query.parameters import shorten

HTTP_API_VERSION = "1.22"
#: Buckets and collections are made in code, and never change while the server runs.
NEVER_MODIFIED = 1
IN_CODE = "Buckets and collections are defined in the server's code."
BASIC_AUTH = {
    "description": "Log in with your name and password.",
    "url": "https://docs.kinto-storage.org/en/stable/api/1.x/authentication.html",
}


class Root(KintoErrors, RouterWideView):
    permission_classes = ()
    bucket = ""
    operations = {
        "get": Operation(
            "Get the server's settings, and the caller",
            {200: record({"settings": OBJECT}, user=OBJECT)},
        )
    }

    def get(self, request: Request) -> Response:
        body = {
            "project_name": "django-fieldspace",
            "project_version": metadata.version("django-fieldspace"),
            "http_api_version": HTTP_API_VERSION,
            "url": absolute_url(request, request.path),
            "settings": {
                "batch_max_requests": get_settings().MAX_BATCH_REQUESTS,
                "readonly": False,
            },
            "capabilities": self._capabilities(),
        }
        if request.successful_authenticator:
            principals = default_principals(request.user)
            body["user"] = {
                "id": principal_of(request.user),
                "principals": principals,
                "bucket": self.bucket,
            }
        return Response(body)

    def _capabilities(self) -> dict[str, dict[str, str]]:
        """Name the ways to log in, for kinto-admin to offer."""
        if any(isinstance(item, BasicAuthentication) for item in self.get_authenticators()):
            return {"basicauth": BASIC_AUTH}
        return {}


class Heartbeat(KintoErrors, HealthView):
    operations = {"get": Operation("Check the databases and triggers", {200: OBJECT, 503: OBJECT})}

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        healthy = all(health_checks().values())
        return Response(dict.fromkeys(("storage", "permission"), healthy), 200 if healthy else 503)


class LoadBalancerHeartbeat(KintoErrors, HealthView):
    operations = {"get": Operation("Check that the process answers", {200: OBJECT})}

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        return Response({})


class Batch(KintoErrors, BatchView):
    def get_response_path(self, step: Step) -> str:
        return f"{step.path}?{step.call.query}" if step.call.query else step.path


class Unknown(KintoErrors, UnknownRoute):
    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        self.format_kwarg = None
        # kinto.js deletes its own copy of a record whose write gets a 404.
        if context_of(request).batch and request.method not in ("GET", "HEAD"):
            raise Refusal(403, f"There is no collection at {shorten(request.path)!r} to write to.")
        raise Refusal(404, f"There is nothing at {shorten(request.path)!r}.", errno=MISSING_PARENT)


class Containers(KintoErrors, RouterWideView):
    """The bucket and its collections, read-only. A caller sees those that they may list."""

    permission_classes = ()
    bucket = ""
    collections: Mapping[str, Any] = {}
    #: Whether this route is for buckets or for collections.
    of_buckets = False
    operations = {
        "get": Operation("Get read-only buckets or collections", {200: record({"data": {}})})
    }

    def get(self, request: Request, name: str | None = None) -> Response:
        visible = self._visible(name)
        if name is None:
            return Response(
                {"data": [_object(item) for item in visible]}, headers=validators(NEVER_MODIFIED)
            )
        if name not in visible:
            raise Refusal(404, f"There is nothing named {shorten(name)!r} here.", id=shorten(name))
        return _found(name)

    def post(self, request: Request, name: str | None = None) -> Response:
        """Return an existing bucket or collection, whatever else was sent, as Kinto does."""
        if name is not None:
            raise exceptions.MethodNotAllowed("POST")
        return _found(self._existing(_object_in_body(request, "data").get("id")))

    def put(self, request: Request, name: str | None = None) -> Response:
        """Confirm that one exists, as apps do at start-up. Refuse data, which would be lost."""
        name = self._existing(name)
        data = _object_in_body(request, "data")
        if data.get("id", name) != name:
            raise invalid("id", "This differs from the id in the URL.")
        if data.keys() - {"id", "last_modified"} or any(
            _object_in_body(request, "permissions").values()
        ):
            problem = "They cannot store data or permissions. Send neither."
            raise exceptions.MethodNotAllowed("PUT", f"{IN_CODE} {problem}")
        return _found(name)

    def _existing(self, name: object) -> str:
        if name not in self._visible(name):
            raise exceptions.MethodNotAllowed(str(self.request.method), IN_CODE)
        if Preconditions.parse(self.request).fails(NEVER_MODIFIED):
            raise record_changed(_object(str(name)), exists=True)
        return str(name)

    def _visible(self, asked: Any) -> list[str]:
        names = [name for name, viewset in self.collections.items() if self._may_list(viewset)]
        if not names:
            self.permission_denied(self.request)
        if self.of_buckets:
            return [self.bucket]
        if asked in list(self.collections) and asked not in names:  # It may not be hashable.
            self.permission_denied(self.request)
        return names

    def _may_list(self, viewset: Any) -> bool:
        context = Context.internal(self.request, StopAfter.PERMISSIONS)
        address = Address("GET", self.request.path, self.request.GET.urlencode())
        return SubRequest.to_action(viewset(), "list", {}, context, address).is_allowed()


def _object(name: str) -> dict[str, Any]:
    return {"id": name, "last_modified": NEVER_MODIFIED}


def _found(name: str) -> Response:
    return Response({"data": _object(name), "permissions": {}}, headers=validators(NEVER_MODIFIED))


def _object_in_body(request: Request, name: str) -> Mapping[str, object]:
    if not isinstance(request.data, Mapping):
        raise Refusal(400, "The body is not a JSON object.")
    value = request.data.get(name) or {}
    if not isinstance(value, Mapping):
        raise invalid(name, "This is not an object.")
    return value
