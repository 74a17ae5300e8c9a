"""What a client must know of a collection to write to it."""

from __future__ import annotations

from typing import Any

from django.db import models

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.write.replacement import is_file_field
from django_fieldspace.declarations import id_field, value_field


def describe_collection(collection: Collection) -> dict[str, Any]:
    model = collection.model
    fields = collection.hooks.get_serializer().fields.items()
    files = [name for name, field in fields if not field.read_only and is_file_field(field, model)]
    description = {"path": collection.request.path, "id": _id_kind(model), "files": files}
    retired = collection.hooks.option("retired_fields")
    return {**description, "retired": dict(retired)} if retired else description


def _id_kind(model: type[models.Model]) -> str:
    """``uuid`` if a client may make one up, and ``client`` if its user has to choose one."""
    field = id_field(model)
    if isinstance(field, models.AutoField):
        return "server"
    is_uuid = isinstance(value_field(field), models.UUIDField) and not field.is_relation
    return "uuid" if is_uuid else "client"
