"""What validated data does to a row: the fields that return to defaults, and what changes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.core.files import File
from django.db import models
from rest_framework import serializers
from rest_framework.fields import SkipField

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.declarations import AnyField, has_sync_key, id_field
from django_fieldspace.documents import same
from django_fieldspace.scope_paths import placing_field


def model_field_of(model: type[models.Model], source: Any) -> Any:
    """The column or many-to-many field that a serializer field's ``source`` names, or None."""
    for field in (*model._meta.fields, *model._meta.many_to_many):
        if source in (field.name, field.attname):
            return field
    return None


def is_file_field(field: Any, model: type[models.Model]) -> bool:
    if isinstance(field, serializers.FileField):
        return True
    return isinstance(model_field_of(model, field.source), models.FileField)


def fill_defaults(serializer: Any, model: type[models.Model], names: Iterable[str]) -> None:
    """Return these fields of a valid serializer to their defaults, unless they were given values.

    The key and the scope stay, and so do files and write-only fields, which a client cannot send
    back.
    """
    validated = serializer.validated_data
    for name in names:
        field = serializer.fields[name]
        if field.read_only or field.write_only or field.source in validated:
            continue
        target = model_field_of(model, field.source)
        if target is None or target is placing_field(model) or isinstance(target, models.FileField):
            continue
        if target is id_field(model) and has_sync_key(model):
            continue
        default = _default_of(field, target)
        if default is not serializers.empty:
            validated[field.source] = default


def _default_of(field: Any, target: Any) -> Any:
    """The serializer's default, else the model's. DRF's ``empty`` if there is none."""
    if target.many_to_many:
        return [] if isinstance(field, serializers.ManyRelatedField) else serializers.empty
    if field.default is not serializers.empty:
        return _serializer_default(field)
    if target.primary_key:
        return serializers.empty
    default = target.get_default()
    if default is None:
        return None if target.null else serializers.empty
    if target.is_relation and field.source == target.name:
        return _related_default(field, target, default)
    return default


def _serializer_default(field: Any) -> Any:
    """``field.get_default()`` gives none in a partial update."""
    try:
        if getattr(field.default, "requires_context", False):
            return field.default(field)
        return field.default() if callable(field.default) else field.default
    except SkipField:  # A CreateOnlyDefault, on an update.
        return serializers.empty


def _related_default(field: Any, target: Any, key: Any) -> models.Model:
    rows = target.related_model._base_manager.db_manager(hints={"instance": field.root.instance})
    related: models.Model | None = rows.filter(**{target.target_field.attname: key}).first()
    if related is None:
        problem = f"{field.field_name} is omitted, and its default is a record that does not exist."
        raise Refusal(409, problem, field=field.field_name)
    return related


def changes_something(serializer: Any, row: models.Model) -> bool:
    """Whether saving the validated data could change the row."""
    validated = serializer.validated_data
    return not all(_holds(row, source, value) for source, value in validated.items())


def _holds(row: models.Model, source: str, value: Any) -> bool:
    """False also for what cannot be compared."""
    target = model_field_of(row._meta.model, source)
    if target is None or isinstance(value, File):  # Files are equal if their names are.
        return False
    if target.many_to_many:
        if not all(isinstance(item, models.Model) for item in value):
            return False
        return {item.pk for item in value} == {item.pk for item in getattr(row, source).all()}
    if isinstance(value, models.Model):
        value = getattr(value, target.target_field.attname)
    return same(value, getattr(row, target.attname))


def fields_writing(serializer: Any, target: AnyField | None) -> dict[str, Any]:
    """The serializer's writable fields for one of the model's, by name."""
    if target is None:
        return {}
    return {
        name: field
        for name, field in serializer.fields.items()
        if not field.read_only and field.source in (target.name, target.attname)
    }


def validated_value(serializer: Any, target: AnyField, default: Any) -> Any:
    """What saving would put in a column, as the column holds it."""
    validated = serializer.validated_data
    value = validated.get(target.name, validated.get(target.attname, default))
    if isinstance(target, models.ForeignKey) and isinstance(value, models.Model):
        return getattr(value, target.target_field.attname)
    return value
