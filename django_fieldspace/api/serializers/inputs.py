"""Finds the fields through which a serializer writes references to other rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from django.db import models
from rest_framework import serializers

from django_fieldspace.api.serializers.outputs import field_behind


@dataclass(frozen=True)
class Reference:
    #: With dots, below a nested serializer.
    name: str
    #: The field that takes the value, and the one that takes each item of it if that is a list.
    field: Any
    item_field: Any
    related: type[models.Model]
    #: The model fields that lead from the record's row to the related ones, if any do.
    steps: tuple[Any, ...] | None

    @property
    def takes_instances(self) -> bool:
        """Otherwise it writes a foreign key's column, as ``project_id = IntegerField()`` does."""
        return isinstance(self.item_field, serializers.RelatedField)


def references_of(
    serializer: Any,
    model: type[models.Model] | None,
    prefix: str = "",
    earlier: tuple[Any, ...] | None = (),
) -> Iterator[Reference]:
    for name, field in serializer.fields.items():
        if field.read_only or isinstance(field, serializers.HiddenField):
            continue
        item_field = getattr(field, "child_relation", None) or getattr(field, "child", field)
        if field.source == "*" and isinstance(item_field, serializers.Serializer):
            yield from references_of(item_field, model, f"{prefix}{name}.", earlier)
            continue
        path = _relations_along(model, field.source_attrs)
        steps = (*earlier, *path) if path and earlier is not None else None
        reached = path[-1].related_model if path else None
        if isinstance(item_field, serializers.Serializer):
            nested_model = reached or getattr(getattr(item_field, "Meta", None), "model", None)
            yield from references_of(item_field, nested_model, f"{prefix}{name}.", steps)
            continue
        related = reached or getattr(getattr(item_field, "queryset", None), "model", None)
        if related is not None:
            yield Reference(prefix + name, field, item_field, related, steps)


def _relations_along(model: type[models.Model] | None, attributes: list[str]) -> list[Any]:
    """Empty unless each attribute is a relation."""
    path = []
    for attribute in attributes:
        step = field_behind(model, attribute) if model else None
        if step is None or not isinstance(step.related_model, type):
            return []
        path.append(step)
        model = step.related_model
    return path
