"""Which of a serializer's outputs can be filtered and sorted by."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from django.db import models
from rest_framework import serializers

from django_fieldspace import compat
from django_fieldspace.api.serializers.outputs import Output, accessor_of, has_stock_output
from django_fieldspace.declarations import id_field, is_synced, value_field
from django_fieldspace.models.managers import hides_deleted, narrows
from django_fieldspace.query.attributes import Attribute, Catalog

OPAQUE = (models.FileField, models.BinaryField)
PLAIN_RELATIONS = (serializers.PrimaryKeyRelatedField, serializers.SlugRelatedField)


def catalog_of(
    outputs: Iterable[Output], queryset: models.QuerySet[Any], *, are_records: bool = True
) -> Catalog:
    """What records show just as it is stored. Filtering by anything else would reveal hidden data.

    With no outputs, it is what every record has. Outputs that are not made into records, as
    in an ordinary viewset, keep their own ``id``.
    """
    meta = queryset.model._meta
    found = [_attribute(output, queryset) for output in outputs]
    if is_synced(queryset.model):
        key = id_field(queryset.model)
        if key.primary_key:
            found.append(Attribute("id", "pk", value_field(key)))
        elif are_records or not any(item and item.name == "id" for item in found):
            found.append(Attribute("id", key.name, key))
        stamp: Any = meta.get_field("last_modified")
        found.append(Attribute("last_modified", "last_modified", stamp))
    return Catalog(filter(None, found))


def _attribute(output: Output, queryset: models.QuerySet[Any]) -> Attribute | None:
    annotations = queryset.query.annotations
    if not _is_shown_as_stored(getattr(output.field, "child_relation", output.field)):
        return None
    source = str(output.field.source)
    if not output.steps and source in annotations:
        return Attribute(output.name, source, annotations[source].output_field, nullable=True)
    is_generic = any(step.is_relation and step.related_model is None for step in output.steps)
    if not output.complete or is_generic:
        return None
    shown = _related_rows_shown(output, queryset)
    if shown is None:
        return None
    attribute = _along_steps(output, shown)
    if isinstance(attribute.model_field, OPAQUE) or (attribute.many and attribute.is_json):
        return None
    return attribute


def _is_shown_as_stored(field: Any) -> bool:
    if isinstance(field, serializers.BaseSerializer):
        return False
    if isinstance(field, serializers.RelatedField) and not isinstance(field, PLAIN_RELATIONS):
        return False
    return has_stock_output(field)


def _related_rows_shown(output: Output, queryset: models.QuerySet[Any]) -> models.Q | None:
    """What related rows must meet to be part of the record. None if a filter cannot say it."""
    prefetched = dict(_prefetched_querysets(queryset))
    shown = models.Q()
    for depth, step in enumerate(output.relations, 1):
        path = output.relations[:depth]
        lookup = "__".join(item.name for item in path)
        rows = prefetched.get("__".join(map(accessor_of, path)))
        if not _is_many(step):
            if rows is not None and compat.conditions_of(rows):
                return None
            continue
        if rows is None:
            rows = step.related_model._default_manager.all()
        if rows.query.is_sliced:
            return None
        if narrows(rows):
            shown &= models.Q(**{f"{lookup}__pk__in": rows.values("pk")})
        elif hides_deleted(rows):
            shown &= models.Q(**{f"{lookup}__deleted": False})
    return shown


def _prefetched_querysets(
    queryset: models.QuerySet[Any], prefix: str = ""
) -> Iterator[tuple[str, models.QuerySet[Any]]]:
    for prefetch in compat.prefetches_of(queryset):
        if isinstance(prefetch, models.Prefetch) and prefetch.queryset is not None:
            path = prefix + prefetch.prefetch_to
            yield path, prefetch.queryset
            yield from _prefetched_querysets(prefetch.queryset, f"{path}__")


def _is_many(step: Any) -> bool:
    return bool(step.many_to_many or step.one_to_many)


def _along_steps(output: Output, shown: models.Q) -> Attribute:
    names = [step.name for step in output.steps]
    many = any(map(_is_many, output.steps))
    last = output.steps[-1]
    if last.is_relation and not isinstance(last, models.ForeignKey):
        names.append("pk")
        last = last.related_model._meta.pk
    if getattr(last, "generated", False):
        last = last.output_field
    nullable = any(step.null for step in output.steps)
    return Attribute(output.name, "__".join(names), value_field(last), nullable, many, shown)
