"""The manifest's entries: one for each collection, section of state and action."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

from django_fieldspace import state
from django_fieldspace.api.actions import schemas
from django_fieldspace.api.actions.view import ActionView, description_of
from django_fieldspace.api.collection import Collection
from django_fieldspace.api.endpoints.actions import PREFIX, title_of
from django_fieldspace.api.endpoints.state import refresh_interval
from django_fieldspace.api.openapi.vocabulary import INTEGER, OBJECT, STRING, Schema, array
from django_fieldspace.api.serializers.descriptions import NEEDS_A_USER, or_null, value_schema
from django_fieldspace.api.serializers.outputs import output_fields
from django_fieldspace.conf import get_settings

Capability = dict[str, Any]


def of_collection(mount: str, prefix: str, collection: Collection) -> Capability:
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


def of_sections(mount: str) -> Iterator[Capability]:
    """Those in the settings and the provider's own. A user's are nobody else's business."""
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


def of_action(mount: str, action_id: str, view: ActionView) -> Capability:
    call = schemas.of_action(view, or_null)
    capability: Capability = {
        "id": action_id,
        "type": "action",
        "name": str(view.name or title_of(action_id)),
        "endpoint": f"{mount}{PREFIX}/{action_id}",
        "side_effects": view.side_effects,
        "permissions": {"user": view.user_permission, "agent": view.agent_permission},
        "schema": {"input": call.input, "output": call.output},
    }
    description = description_of(view)
    if description:
        capability["description"] = description
    if view.requires_idempotency_key:
        capability["requires_idempotency_key"] = True
    return capability


def make_ids_unique(capabilities: Sequence[Capability]) -> None:
    """Those that come first keep theirs."""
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
