"""The FieldSpace manifest, generated from a router."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from django.http import HttpResponseBase
from django.urls import Resolver404, get_script_prefix, resolve
from django.utils.cache import get_conditional_response
from rest_framework.authentication import TokenAuthentication
from rest_framework.request import Request, clone_request
from rest_framework.response import Response

from django_fieldspace import state
from django_fieldspace.api.actions import ActionView, action_schemas, description_of
from django_fieldspace.api.collection import Collection, collection_for_listing
from django_fieldspace.api.endpoints.routes import ACTIONS_PREFIX, title_of
from django_fieldspace.api.endpoints.state import refresh_interval
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.messages import absolute_url
from django_fieldspace.api.openapi.vocabulary import (
    INTEGER,
    OBJECT,
    PRECONDITIONS,
    STRING,
    Operation,
    Schema,
    array,
)
from django_fieldspace.api.options import ResourceOptions
from django_fieldspace.api.serializers.outputs import (
    NEEDS_A_USER,
    or_null,
    output_fields,
    value_schema,
)
from django_fieldspace.api.views import EnvelopeView
from django_fieldspace.conf import get_settings
from django_fieldspace.crypto import digest

Capability = dict[str, Any]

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
    """Serves the manifest, which has schemas and no data.

    It is public, because clients read it to learn how to authenticate.
    """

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

    data = [_collection_capability(mount, *item) for item in collections.items()]
    sections = list(_state_capabilities(mount))
    actions = [_action_capability(mount, *item) for item in views.items()]
    _make_ids_unique([*actions, *data, *sections])  # Clients know actions by their ids.

    endpoints = {"base_url": absolute_url(request, ""), "state": f"{mount}state"}
    if actions:
        endpoints["actions"] = mount + ACTIONS_PREFIX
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
    """Whether the path resolves to our route. A project's own route may have taken it."""
    try:
        return resolve(path).url_name == route_name
    except Resolver404:
        return False


def _authentication(
    request: Request, collections: list[Collection], actions: Iterable[ActionView]
) -> dict[str, Any]:
    """Describe how the views authenticate. ``MANIFEST_AUTHENTICATION`` overrides any key."""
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


# Capabilities: one for each collection, section of state and action


def _collection_capability(mount: str, prefix: str, collection: Collection) -> Capability:
    try:
        fields = output_fields(collection.hooks.get_serializer(), collection.model)
    except NEEDS_A_USER:  # Its fields depend on who asks.
        fields = {}
    properties = {name: _schema_of(field) for name, field in fields.items()}
    properties |= {"id": STRING, "last_modified": INTEGER}
    endpoint = mount + prefix
    return {
        "id": endpoint.rpartition("/")[2],
        "type": "data",
        "name": title_of(prefix or str(collection.model._meta.verbose_name_plural)),
        "endpoint": endpoint,
        "stream": f"{endpoint}/stream",
        "collection": prefix,
        "metadata": {
            "searchable": bool(collection.hooks.viewset.search_fields),
            "sortable": True,
            "filterable": True,
            "paginated": True,
            "refresh_interval_seconds": get_settings().REFRESH_INTERVAL_SECONDS,
        },
        "schema": array({**OBJECT, "properties": properties, "required": ["id", "last_modified"]}),
    }


def _state_capabilities(mount: str) -> Iterator[Capability]:
    """Yield the whole state, and each declared or provider-wide section. Users' own are private."""
    declared = get_settings().STATE_SECTIONS
    for name in (None, *dict.fromkeys([*declared, *state.visible_sections("")])):
        yield {
            "id": name or "state",
            "type": "state",
            "name": title_of(name or "state"),
            "endpoint": f"{mount}state/{name}" if name else f"{mount}state",
            "stream": f"{mount}state/stream",
            "metadata": {"refresh_interval_seconds": refresh_interval(name)},
            "schema": declared.get(name or "", {}).get("schema", OBJECT),
        }


def _action_capability(mount: str, action_id: str, view: ActionView) -> Capability:
    parameters, reply = action_schemas(view, or_null)
    capability: Capability = {
        "id": action_id,
        "type": "action",
        "name": str(view.name or title_of(action_id)),
        "endpoint": f"{mount}{ACTIONS_PREFIX}/{action_id}",
        "side_effects": view.side_effects,
        "permissions": {"user": view.user_permission, "agent": view.agent_permission},
        "schema": {"input": parameters, "output": reply},
    }
    description = description_of(view)
    if description:
        capability["description"] = description
    if view.requires_idempotency_key:
        capability["requires_idempotency_key"] = True
    return capability


def _make_ids_unique(capabilities: Sequence[Capability]) -> None:
    """Make each id valid and unique, in place. Earlier capabilities keep theirs."""
    taken: set[str] = set()
    for capability in capabilities:
        identifier = re.sub("[^a-z0-9_]", "_", capability["id"].lower())
        if not re.match("[a-z]", identifier):
            identifier = f"x{identifier}"
        while identifier in taken:
            identifier += "_"
        taken.add(identifier)
        capability["id"] = identifier


def _schema_of(field: Any) -> Schema:
    schema = value_schema(field)
    if not schema:
        return {}
    if field.allow_null:
        schema = or_null(schema)
    if field.read_only:
        schema["readOnly"] = True
    return schema
