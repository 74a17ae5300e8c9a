"""The FieldSpace manifest, generated from a router."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from django.urls import URLPattern, get_script_prefix, path
from rest_framework.authentication import TokenAuthentication
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.schemas.openapi import AutoSchema

from django_fieldspace import state
from django_fieldspace.api.catalog import output_fields
from django_fieldspace.api.openapi import OBJECT, Operation
from django_fieldspace.api.pagination import absolute_url
from django_fieldspace.api.resource import DENIED, Resource
from django_fieldspace.api.state import refresh_interval
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.conf import get_settings

__all__ = ["manifest_path"]

PROTOCOL = "0.1.0"


def manifest_path(router: Any) -> URLPattern:
    """The route for ``/.well-known/fieldspace.json``. Put it in the root ``urlpatterns``."""
    return path(".well-known/fieldspace.json", ManifestView.as_view(router=router), name="fieldspace-manifest")


class ManifestView(EnvelopeView):
    """Public, as clients read it to learn how to authenticate. It has names and schemas, and no data."""

    router: Any = None
    operations = {"get": Operation("Get the FieldSpace manifest", {200: OBJECT})}
    authentication_classes = permission_classes = ()
    versioning_class = None

    def get(self, request: Request) -> Response:
        settings = get_settings()
        mount = get_script_prefix().rstrip("/") + next(iter(self.router.urls[-1].mounts()))
        views = [
            (prefix, view)
            for prefix, view, _ in self.router.registry
            if issubclass(view, Resource) and "(" not in prefix
        ]
        capabilities = [*(self._collection(mount + prefix, view) for prefix, view in views), *_sections(mount)]
        taken: set[str] = set()
        for capability in capabilities:
            capability["id"] = _identifier(capability["id"], taken)
        kinds = {kind for _, view in views for kind in view.authentication_classes}
        bearer = any(issubclass(kind, TokenAuthentication) or "JWT" in kind.__name__ for kind in kinds)
        public = settings.STATE_PUBLIC or any(self._is_public(view) for _, view in views)
        return Response(
            {
                "fieldspace": PROTOCOL,
                "channel": {"id": settings.PROVIDER_ID, "name": settings.PROVIDER_NAME},
                "capabilities": capabilities,
                "authentication": {"required": not public, "methods": ["bearer"] * bearer + ["none"] * public},
                "endpoints": {"base_url": absolute_url(request, ""), "state": f"{mount}state"},
            }
        )

    def _as_anonymous(self, viewset: type[Resource]) -> Resource:
        return viewset(request=self.request, action="list", detail=False, args=(), kwargs={}, format_kwarg=None)

    def _is_public(self, viewset: type[Resource]) -> bool:
        try:
            self._as_anonymous(viewset).check_permissions(self.request)
        except (*DENIED, AttributeError):
            return False
        return True

    def _collection(self, endpoint: str, viewset: type[Resource]) -> dict[str, Any]:
        view, interval = self._as_anonymous(viewset), get_settings().REFRESH_INTERVAL_SECONDS
        properties: dict[str, Any] = {"id": {"type": "string"}, "last_modified": {"type": "integer"}}
        try:
            fields = output_fields(view.get_serializer(), view.model)
        except (*DENIED, AttributeError):  # Its fields depend on who asks.
            fields = {}
        properties = {name: _schema_of(field) for name, field in fields.items()} | properties
        return {
            "id": endpoint.rpartition("/")[2],
            "type": "data",
            "endpoint": endpoint,
            "stream": f"{endpoint}/stream",
            "metadata": {
                "searchable": bool(viewset.search_fields),
                **dict.fromkeys(("sortable", "filterable", "paginated"), True),
                "refresh_interval_seconds": interval,
            },
            "schema": {"type": "object", "properties": properties, "required": ["id", "last_modified"]},
        }


def _sections(mount: str) -> Iterator[dict[str, Any]]:
    """Those in the settings and the provider's own. A user's are nobody else's business."""
    declared = get_settings().STATE_SECTIONS
    for name in (None, *dict.fromkeys([*declared, *state.visible_sections("")])):
        yield {
            "id": name or "state",
            "type": "state",
            "endpoint": f"{mount}state/{name}" if name else f"{mount}state",
            "stream": f"{mount}state/stream",
            "metadata": {"refresh_interval_seconds": refresh_interval(name)},
            "schema": declared.get(name or "", {}).get("schema", {"type": "object"}),
        }


def _schema_of(field: Any) -> dict[str, Any]:
    """DRF describes a field for OpenAPI 3.0, which has its own way to say null and calls all JSON an object."""
    if type(field).__name__ in ("JSONField", "SerializerMethodField", "ReadOnlyField", "ModelField"):
        return {}
    schema = dict(AutoSchema().map_field(field))
    if getattr(field, "allow_blank", False):
        schema = {name: value for name, value in schema.items() if name not in ("format", "enum")}
    if field.allow_null:
        schema = {"anyOf": [schema, {"type": "null"}]}
    return schema | ({"readOnly": True} if field.read_only else {})


def _identifier(name: str, taken: set[str]) -> str:
    identifier = re.sub("^(?![a-z])", "x", re.sub("[^a-z0-9_]", "_", name.lower()))
    while identifier in taken:
        identifier += "_"
    taken.add(identifier)
    return identifier
