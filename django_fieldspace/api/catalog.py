"""Reads a serializer to learn what its records show, and which columns and relations that takes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from django.db import models
from rest_framework import serializers

from django_fieldspace.models.fields import StampField
from django_fieldspace.models.relations import is_soft
from django_fieldspace.query.attributes import Attribute, Catalog
from django_fieldspace.query.projection import Tree
from django_fieldspace.tracking.layout import is_synced, value_field

#: The mixins' columns that are no part of a record, even with ``fields = "__all__"``.
INTERNAL = ("sync_position", "sync_deletion", "sync_permissions")
OPAQUE = (models.FileField, models.BinaryField)


@dataclass(frozen=True)
class Source:
    """Where an output field's value comes from."""

    name: str
    field: serializers.Field[Any, Any, Any, Any]
    #: The model fields and relations that lead to it.
    steps: tuple[Any, ...]
    #: Whether they lead all the way. A property or a method can read anything.
    complete: bool

    @property
    def relations(self) -> tuple[Any, ...]:
        """The steps whose related rows are read. A foreign key shown as its own value reads none."""
        steps = tuple(step for step in self.steps if step.is_relation)
        last = self.steps[-1] if self.steps else None
        if (
            self.complete
            and isinstance(last, models.ForeignKey)
            and not isinstance(self.field, serializers.BaseSerializer)
        ):
            as_key = isinstance(self.field, serializers.RelatedField) and self.field.use_pk_only_optimization()
            if as_key or self.field.source_attrs[-1] == last.attname:
                return steps[:-1]
        return steps


def is_internal(model: type[models.Model], name: str) -> bool:
    return name in INTERNAL or (name == "deleted" and is_soft(model))


def output_fields(serializer: Any, model: type[models.Model]) -> dict[str, Any]:
    return {
        name: field
        for name, field in serializer.fields.items()
        if not field.write_only and not is_internal(model, name)
    }


def sources(serializer: Any, model: type[models.Model], parent: Source | None = None) -> Iterator[Source]:
    """Each output field, and after a nested serializer, its own fields under dotted names."""
    for name, field in output_fields(serializer, model).items():
        steps = list(parent.steps if parent else ())
        reached: Any = model
        attributes = [*field.source_attrs]
        slug = getattr(getattr(field, "child_relation", field), "slug_field", None)
        complete = not isinstance(field, serializers.SerializerMethodField)
        for attribute in attributes + (slug.split("__") if slug else []):
            if (step := reached and _step(reached, attribute)) is None:
                complete = False
                break
            steps.append(step)
            reached = step.related_model if isinstance(step.related_model, type) else None
        source = Source(f"{parent.name}.{name}" if parent else name, field, tuple(steps), complete and bool(attributes))
        yield source
        nested = getattr(field, "child", field)
        if complete and reached and isinstance(nested, serializers.Serializer):
            yield from sources(nested, reached, source)


def _step(model: type[models.Model], attribute: str) -> Any:
    if attribute == "pk":
        return model._meta.pk
    return next((field for field in model._meta.get_fields() if attribute in _attributes_of(field)), None)


def _attributes_of(field: Any) -> tuple[str | None, ...]:
    if isinstance(field, models.ForeignObjectRel):
        return (field.get_accessor_name(),)
    return field.name, getattr(field, "attname", None)


def catalog_of(serializer: Any, queryset: models.QuerySet[Any]) -> Catalog:
    """What the records show just as it is stored. Filtering by anything else would reveal hidden data.

    With no serializer, it is what every record has.
    """
    model, annotations = queryset.model, queryset.query.annotations
    shown = sources(serializer, model) if serializer else ()
    found = [attribute for source in shown if (attribute := _attribute(source, annotations))]
    if is_synced(model):
        found.append(Attribute("id", "pk", value_field(model._meta.pk)))
        found.append(Attribute("last_modified", "last_modified", StampField()))
    return Catalog(found)


def _attribute(source: Source, annotations: Mapping[str, Any]) -> Attribute | None:
    field = getattr(source.field, "child_relation", source.field)
    plain_relation = isinstance(field, serializers.PrimaryKeyRelatedField | serializers.SlugRelatedField)
    if not is_stock(field) or (
        not plain_relation and isinstance(field, serializers.RelatedField | serializers.BaseSerializer)
    ):
        return None
    if not source.steps and (name := str(source.field.source)) in annotations:
        return Attribute(source.name, name, annotations[name].output_field, nullable=True)
    if not source.complete or any(step.is_relation and step.related_model is None for step in source.steps):
        return None
    attribute = Attribute(source.name, "", source.steps[-1])
    for step in source.steps:
        lookup = f"{attribute.lookup}__{step.name}".removeprefix("__")
        many = bool(step.many_to_many or step.one_to_many)
        shown = models.Q(**{f"{lookup}__deleted": False}) if many and is_soft(step.related_model) else models.Q()
        attribute = replace(
            attribute,
            lookup=lookup,
            nullable=attribute.nullable or step.null,
            many=attribute.many or many,
            shown=attribute.shown & shown,
        )
    last = source.steps[-1]
    if last.is_relation and not isinstance(last, models.ForeignKey):
        attribute, last = replace(attribute, lookup=f"{attribute.lookup}__pk"), last.related_model._meta.pk
    typed = value_field(last.output_field if getattr(last, "generated", False) else last)
    attribute = replace(attribute, model_field=typed)
    return None if isinstance(typed, OPAQUE) or (attribute.many and attribute.is_json) else attribute


def is_stock(field: Any) -> bool:
    """Whether DRF's own code produces the field's output."""
    methods = (type(field).to_representation, type(field).get_attribute)
    if inner := getattr(field, "child_relation", None) or getattr(field, "child", None):
        methods += (type(inner).to_representation,)  # type: ignore[assignment]
    return all(method.__module__.startswith("rest_framework.") for method in methods)


def is_plain(shown: Iterable[Source]) -> bool:
    return all(source.complete and is_stock(source.field) for source in shown)


def outline_of(serializer: Any, model: type[models.Model]) -> Tree:
    return {**_outline(output_fields(serializer, model)), "id": {}, "last_modified": {}}


def _outline(fields: Mapping[str, Any]) -> Tree:
    outline: dict[str, Tree | None] = {}
    for name, field in fields.items():
        nested = getattr(field, "child", field)
        open_ended = (
            serializers.JSONField,
            serializers.DictField,
            serializers.ReadOnlyField,
            serializers.ModelField,
        )
        if isinstance(nested, serializers.Serializer):
            outline[name] = _outline({key: inner for key, inner in nested.fields.items() if not inner.write_only})
        elif isinstance(field, (*open_ended, serializers.ListField)) or not is_stock(field) or field.source == "*":
            outline[name] = None
        else:
            outline[name] = {}
    return outline
