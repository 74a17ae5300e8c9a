"""What a Kinto server has besides records: its root, heartbeats, batches, buckets and collections."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from typing import Any

from rest_framework import exceptions
from rest_framework.request import Request, clone_request
from rest_framework.response import Response

from django_fieldspace.api.batch import BatchView, Step
from django_fieldspace.api.errors import Refusal
from django_fieldspace.api.fallback import UnknownRoute
from django_fieldspace.api.health import HealthView, health_checks
from django_fieldspace.api.openapi import OBJECT, Operation, record
from django_fieldspace.api.pagination import absolute_url
from django_fieldspace.api.preconditions import ANY, Preconditions, record_changed, validators
from django_fieldspace.api.principals import default_principals
from django_fieldspace.api.resource import DENIED
from django_fieldspace.api.views import RouterWideView
from django_fieldspace.conf import get_settings
from django_fieldspace.contrib.kinto.dialect import MISSING_PARENT, KintoErrors
from django_fieldspace.models import principal_of
from django_fieldspace.query.parameters import shorten

HTTP_API_VERSION = "1.22"
#: Buckets and collections are made in code, and never change while the server runs.
NEVER_MODIFIED = 1


class Root(KintoErrors, RouterWideView):
    permission_classes = ()
    bucket = ""
    operations = {
        "get": Operation("Get the server's settings, and the caller", {200: record({"settings": OBJECT}, user=OBJECT)})
    }

    def get(self, request: Request) -> Response:
        body = {
            "project_name": "django-fieldspace",
            "project_version": metadata.version("django-fieldspace"),
            "http_api_version": HTTP_API_VERSION,
            "url": absolute_url(request, request.path),
            "settings": {"batch_max_requests": get_settings().MAX_BATCH_REQUESTS, "readonly": False},
            "capabilities": {},
        }
        if request.successful_authenticator:
            principals = default_principals(request.user)
            body["user"] = {"id": principal_of(request.user), "principals": principals, "bucket": self.bucket}
        return Response(body)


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
    def get_echoed_path(self, step: Step) -> str:
        return step.path + (f"?{step.call.query}" if step.call.query else "")


class Unknown(KintoErrors, UnknownRoute):
    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        self.format_kwarg = None
        # kinto.js deletes its own copy of a record whose write gets a 404.
        if self.batch and request.method not in ("GET", "HEAD"):
            raise Refusal(403, f"There is no collection at {shorten(request.path)!r} to write to.")
        raise Refusal(404, f"There is nothing at {shorten(request.path)!r}.", errno=MISSING_PARENT)


class Containers(KintoErrors, RouterWideView):
    """The bucket and its collections, as read-only objects. A caller sees the collections that they may list."""

    permission_classes = ()
    bucket = ""
    collections: Mapping[str, Any] = {}
    #: Whether this route is for buckets or for collections.
    of_buckets = False
    operations = {"get": Operation("Get read-only buckets or collections", {200: record({"data": {}})})}

    def get(self, request: Request, name: str | None = None) -> Response:
        visible = self._visible(name)
        if name is None:
            return Response({"data": [_object(item) for item in visible]}, headers=validators(NEVER_MODIFIED))
        if name not in visible:
            raise Refusal(404, f"There is nothing named {shorten(name)!r} here.", id=shorten(name))
        return Response({"data": _object(name), "permissions": {}}, headers=validators(NEVER_MODIFIED))

    def post(self, request: Request, name: str | None = None) -> Response:
        """Clients create what they need with ``If-None-Match: *``, and take a 412 to mean that it is there."""
        with suppress(AttributeError):
            name = name or request.data.get("data", {}).get("id")  # type: ignore[union-attr]
        if name in self._visible(name) and Preconditions.parse(request).none_match == ANY:
            raise record_changed(_object(str(name)), exists=True)
        raise exceptions.MethodNotAllowed(
            str(request.method), "Buckets and collections are defined in the server's code."
        )

    put = post

    def _visible(self, asked: Any) -> list[str]:
        names = [name for name, viewset in self.collections.items() if self._may_list(viewset)]
        if not names or (not self.of_buckets and asked in list(self.collections) and asked not in names):
            self.permission_denied(self.request)
        return [self.bucket] if self.of_buckets else names

    def _may_list(self, viewset: Any) -> bool:
        request = clone_request(self.request, "GET")
        try:
            viewset(request=request, action="list", detail=False, args=(), kwargs={}).check_permissions(request)
        except DENIED:
            return False
        return True


def _object(name: str) -> dict[str, Any]:
    return {"id": name, "last_modified": NEVER_MODIFIED}
