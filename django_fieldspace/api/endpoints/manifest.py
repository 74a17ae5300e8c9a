"""The FieldSpace manifest, generated from a router."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.http import HttpResponseBase
from django.urls import Resolver404, get_script_prefix, resolve
from django.utils.cache import get_conditional_response
from rest_framework.authentication import TokenAuthentication
from rest_framework.request import Request, clone_request
from rest_framework.response import Response

from django_fieldspace.api.actions.view import ActionView
from django_fieldspace.api.collection import Collection, collection_for_listing
from django_fieldspace.api.endpoints import capabilities
from django_fieldspace.api.endpoints.actions import PREFIX
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.urls import absolute_url
from django_fieldspace.api.http.views import EnvelopeView
from django_fieldspace.api.openapi.vocabulary import OBJECT, PRECONDITIONS, Operation
from django_fieldspace.api.options import ResourceOptions
from django_fieldspace.api.serializers.descriptions import NEEDS_A_USER
from django_fieldspace.conf import get_settings
from django_fieldspace.digests import digest

PROTOCOL = "0.1.0"
#: The router's endpoints that no capability names: each one's path, and the name of its route.
ENDPOINTS = {
    "sync": ("sync", "fieldspace-sync"),
    "sync_collections": ("sync/collections", "fieldspace-sync-collections"),
    "sync_stream": ("sync/stream", "fieldspace-sync-stream"),
    "sync_ws": ("sync/ws", "fieldspace-sync-ws"),
    "batch": ("batch", "fieldspace-batch"),
    "ticket": ("ticket", "fieldspace-ticket"),
}


class ManifestView(EnvelopeView):
    """Public, as clients read it to learn how to authenticate. It has schemas, and no data."""

    router: Any = None
    operations = {
        "get": Operation(
            "Get the FieldSpace manifest",
            {200: OBJECT, 304: None},
            parameters=PRECONDITIONS,
            headers={"ETag": "Stands for the content."},
        )
    }
    authentication_classes = permission_classes = ()
    versioning_class = None

    def get_openapi_tag(self, path: str) -> str:
        return "manifest"

    def get(self, request: Request) -> HttpResponseBase:
        manifest = _manifest(self.router, request)
        etag = f'"{digest(media.dumps(manifest).decode(), 32)}"'
        max_age = get_settings().MANIFEST_MAX_AGE_SECONDS
        headers = {"ETag": etag, "Cache-Control": f"max-age={max_age}"}
        response = Response(manifest, headers=headers)
        answer = get_conditional_response(request, etag, response=response) or response
        if answer.status_code == 412:
            raise Refusal(412, "The manifest has changed.")
        return answer


def _manifest(router: Any, request: Request) -> dict[str, Any]:
    settings = get_settings()
    fallback = router.urls[-1]
    route = next(iter(fallback.mounts()))
    mount = get_script_prefix().rstrip("/") + route
    collections = {
        prefix: collection_for_listing(viewset, request)
        for prefix, viewset, _ in router.registry
        if issubclass(viewset, ResourceOptions) and "(" not in prefix
    }
    views = {
        action_id: view(request=clone_request(request, "POST"), kwargs={}, format_kwarg=None)
        for action_id, view in router.actions.items()
    }

    data = [capabilities.of_collection(mount, *item) for item in collections.items()]
    sections = list(capabilities.of_sections(mount))
    actions = [capabilities.of_action(mount, *item) for item in views.items()]
    capabilities.make_ids_unique([*actions, *data, *sections])  # Clients know actions by their ids.

    endpoints = {"base_url": absolute_url(request, ""), "state": f"{mount}state"}
    if actions:
        endpoints["actions"] = mount + PREFIX
    for key, (path, name) in ENDPOINTS.items():
        if _leads_to(route + path, name):
            endpoints[key] = mount + path
    return {
        "fieldspace": PROTOCOL,
        "channel": {"id": settings.PROVIDER_ID, "name": settings.PROVIDER_NAME},
        "capabilities": [*data, *sections, *actions],
        "authentication": _authentication(request, list(collections.values()), views.values()),
        "endpoints": endpoints,
    }


def _leads_to(path: str, route_name: str) -> bool:
    """A project's own route can have taken the path."""
    try:
        return resolve(path).url_name == route_name
    except Resolver404:
        return False


def _authentication(
    request: Request, collections: list[Collection], actions: Iterable[ActionView]
) -> dict[str, Any]:
    """What the views tell, under whatever the setting says."""
    settings = get_settings()
    given = settings.MANIFEST_AUTHENTICATION or {}
    views: list[Any] = [*(item.hooks.viewset for item in collections), *actions]
    kinds = {kind for view in views for kind in view.authentication_classes}
    is_public = settings.STATE_PUBLIC or any(map(_is_public, collections))
    is_required = given.get("required", not is_public)
    methods = []
    if "oauth2" in given:
        methods.append("oauth2")
    if any(_takes_tokens(kind(), request) for kind in kinds):
        methods.append("bearer")
    if not is_required:
        methods.append("none")
    return {"required": is_required, "methods": methods, **given}


def _takes_tokens(authenticator: Any, request: Request) -> bool:
    challenge = authenticator.authenticate_header(request) or ""
    return isinstance(authenticator, TokenAuthentication) or challenge.startswith(("Bearer", "JWT"))


def _is_public(collection: Collection) -> bool:
    try:
        collection.hooks.check_permissions()
    except NEEDS_A_USER:
        return False
    return True
