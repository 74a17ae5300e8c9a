"""Follows a serializer field's source through relations, to the reading that gives the same."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from django.db import models
from django.db.models.fields import related_descriptors
from rest_framework import serializers
from rest_framework.fields import empty

from django_fieldspace.api import stock
from django_fieldspace.api.fastpath import columns
from django_fieldspace.api.fastpath.readings import Nested, Reading, ToMany, ToOne, Value
from django_fieldspace.api.serializers.outputs import accessor_of, field_behind
from django_fieldspace.api.serializers.public_ids import PublicIdField
from django_fieldspace.api.serializers.uniformity import is_uniform

#: Each kind of relation that can be read, and the accessor that Django gives it.
ACCESSORS: dict[type, type] = {
    models.ForeignKey: related_descriptors.ForwardManyToOneDescriptor,
    models.OneToOneField: related_descriptors.ForwardOneToOneDescriptor,
    models.ManyToOneRel: related_descriptors.ReverseManyToOneDescriptor,
    models.ManyToManyField: related_descriptors.ManyToManyDescriptor,
    models.ManyToManyRel: related_descriptors.ManyToManyDescriptor,
}


def reading_of(model: type[models.Model], shown: Any, source: Sequence[str]) -> Reading | None:
    """None if any code of the project's own has a part in what the field shows."""
    if stock.overrides(model, "pk", *columns.MODEL_HOOKS):
        return None
    if not source:
        return _of_row(model, shown)
    attribute, *rest = source
    step = field_behind(model, attribute)
    if step is None:
        return None
    is_key_itself = isinstance(step, models.ForeignKey) and not rest and columns.shows_key(shown)
    if is_key_itself:
        return _as_it_is(model, step)
    if not step.is_relation or attribute != accessor_of(step):
        is_plain = not rest and columns.is_plain_column(model, step) and columns.shows_value(shown)
        return Value(step, shown) if is_plain else None
    if type(getattr(model, attribute)) is not ACCESSORS.get(type(step)):
        return None
    if isinstance(step, models.ForeignKey):
        return _to_one(model, step, shown, rest)
    return None if rest else _to_many(model, step, shown)


def _as_it_is(model: type[models.Model], field: Any) -> Reading | None:
    return Value(field) if columns.is_plain_column(model, field) else None


def _of_row(model: type[models.Model], shown: Any) -> Reading | None:
    """For a field that is given a whole instance."""
    if columns.shows_key(shown):
        return _as_it_is(model, model._meta.pk)
    if type(shown) is serializers.SlugRelatedField:
        field = field_behind(model, str(shown.slug_field))
        return _as_it_is(model, field) if field and not field.is_relation else None
    if type(shown) is PublicIdField:
        key = field_behind(model, shown.slug_field)
        return Value(key, shown.pk_field) if columns.is_plain_column(model, key) else None
    if not is_uniform(type(shown)):
        return None
    parts = {}
    for name, field in shown.fields.items():
        if field.write_only:
            continue
        part = reading_of(model, field, field.source_attrs)
        if part is None:
            return None
        parts[name] = part
    return Nested(parts) if parts else None


def _to_one(model: type[models.Model], key: Any, shown: Any, rest: list[str]) -> Reading | None:
    inner = reading_of(key.related_model, shown, rest)
    if inner is None or not columns.is_plain_column(model, key):
        return None
    absent = None
    if rest and key.null:  # DRF's rules for a source that cannot be followed to its end.
        if shown.default is not empty or (shown.required and not shown.allow_null):
            return None
        if not shown.allow_null:
            absent = columns.SKIPPED
    return ToOne(key, key.related_model, key.target_field.attname, inner, absent)


def _to_many(model: type[models.Model], step: Any, shown: Any) -> Reading | None:
    if type(shown) is serializers.ListSerializer:
        inner = reading_of(step.related_model, shown.child, ())
    elif type(shown) is serializers.ManyRelatedField:
        inner = reading_of(step.related_model, shown.child_relation, ())
    else:
        return None
    found = _way_back(step)
    if inner is None or found is None:
        return None
    key, lookup = found
    if key.null or not columns.is_plain_column(model, key):
        return None
    return ToMany(key, step.related_model, lookup, inner)


def _way_back(step: Any) -> tuple[Any, str] | None:
    """The column that related rows refer to, and their lookup that holds its value."""
    if isinstance(step, models.ManyToOneRel):
        is_stock = type(step.field) is models.ForeignKey
        return (step.field.target_field, step.field.attname) if is_stock else None
    is_forward = isinstance(step, models.ManyToManyField)
    field: Any = step if is_forward else step.field
    ends = (field.m2m_target_field_name(), field.m2m_reverse_target_field_name())
    by_keys = ends == (field.model._meta.pk.name, field.related_model._meta.pk.name)
    if type(field) is not models.ManyToManyField or not by_keys:
        return None
    if is_forward:
        return field.model._meta.pk, field.related_query_name()
    return field.related_model._meta.pk, field.name
