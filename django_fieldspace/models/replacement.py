"""Lets ``get_or_create()`` put a new row in the place of a soft-deleted one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from django.db import models

from django_fieldspace.declarations import AnyField, has_sync_key, id_field, with_id
from django_fieldspace.scope_paths import placing_field


def deleted_holder(
    model: type[models.Model], values: Mapping[str, Any], using: str
) -> models.QuerySet[Any]:
    """The soft-deleted row that has the primary key or id among these values, if there is one."""
    deleted = model._base_manager.using(using).filter(deleted=True)
    key = values.get("pk", _value_for(model._meta.pk, values))
    if key is None and has_sync_key(model):
        record_id = _value_for(id_field(model), values)
        if record_id is not None and not callable(record_id):
            return deleted.filter(with_id(model, record_id))
    if key is None or callable(key):
        return deleted.none()
    if isinstance(key, models.Model):
        return deleted.filter(**{model._meta.pk.name: key})
    return deleted.filter(pk=key)


def inherited_key(model: type[models.Model], pk: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """What a row made of these values lacks to have a deleted one's primary key.

    Other rows refer to that, and not to the ``sync_key`` that the two rows share.
    """
    field = model._meta.pk
    if not has_sync_key(model) or values.get("pk", _value_for(field, values)) is not None:
        return {}
    return {field.attname: pk}


def keeps_scope(holder: models.QuerySet[Any], values: Mapping[str, Any]) -> bool:
    """Whether a row made of these values belongs to whoever the deleted one did."""
    scope = placing_field(holder.model)
    if scope is None:
        return True
    value = _value_for(scope, values)
    if callable(value):
        value = value()
    return holder.filter(**{scope.name: value}).exists()


def _value_for(field: AnyField, values: Mapping[str, Any]) -> Any:
    return values.get(field.name, values.get(field.attname))
