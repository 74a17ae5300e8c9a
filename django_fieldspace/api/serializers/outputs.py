"""Inspects a serializer: what its fields show, write, and allow filtering by."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from django.core.exceptions import ObjectDoesNotExist, ValidationError
from django.db import models
from rest_framework import serializers
from rest_framework.schemas.openapi import AutoSchema

from django_fieldspace import compat
from django_fieldspace.api import traits
from django_fieldspace.api.http.errors import DENIED
from django_fieldspace.api.openapi.vocabulary import Schema
from django_fieldspace.declarations import id_field, is_internal, is_synced, value_field
from django_fieldspace.models.managers import hides_deleted, narrows
from django_fieldspace.query.attributes import Attribute, Catalog
from django_fieldspace.query.sorting import Tree

#: Fields whose values can have any keys.
OPEN_ENDED = (
    serializers.JSONField,
    serializers.DictField,
    serializers.ListField,
    serializers.ReadOnlyField,
    serializers.ModelField,
)
#: What a project's code raises when it needs a user and has none. The last four come from a query
#: such as ``filter(owner=request.user)``.
NEEDS_A_USER = (*DENIED, AttributeError, TypeError, ValueError, ValidationError, ObjectDoesNotExist)
#: Fields that take any value, although DRF's schemas call them objects or strings.
ANY_VALUE = (
    serializers.JSONField,
    serializers.SerializerMethodField,
    serializers.ReadOnlyField,
    serializers.ModelField,
    type(serializers.ListField().child),  # Of a list that does not say what it holds.
)
#: What a subclass can define without changing which fields it has, or how they are shown.
HARMLESS = frozenset(
    {"Meta", compat.DECLARED_FIELDS, "validate", "create", "update", "save", "to_internal_value"}
)
#: The double-underscore names that matter. Python gives every class others.
SPECIAL_METHODS = frozenset({"__init__", "__new__", "__getattribute__"})
#: Model fields that cannot be filtered or sorted by.
OPAQUE = (models.FileField, models.BinaryField)
PLAIN_RELATIONS = (serializers.PrimaryKeyRelatedField, serializers.SlugRelatedField)


@dataclass(frozen=True)
class Output:
    """A field that records show."""

    #: With dots, below a nested serializer.
    name: str
    field: serializers.Field[Any, Any, Any, Any]
    #: The model fields and relations that lead to its value.
    steps: tuple[Any, ...]
    #: Whether they lead all the way. A property or a method can read anything.
    complete: bool

    @property
    def top_name(self) -> str:
        return self.name.partition(".")[0]

    @property
    def relations(self) -> tuple[Any, ...]:
        """The steps whose related rows are read."""
        relations = tuple(step for step in self.steps if step.is_relation)
        return relations[:-1] if self._shows_foreign_key_itself else relations

    @property
    def _shows_foreign_key_itself(self) -> bool:
        if not self.complete or isinstance(self.field, serializers.BaseSerializer):
            return False
        last = self.steps[-1]
        if not isinstance(last, models.ForeignKey):
            return False
        field = self.field
        if isinstance(field, serializers.RelatedField) and field.use_pk_only_optimization():
            return True
        return field.source_attrs[-1] == last.attname


def output_fields(serializer: Any, model: type[models.Model]) -> dict[str, Any]:
    return {
        name: field
        for name, field in serializer.fields.items()
        if not field.write_only and not is_internal(model, name)
    }


def outputs_of(
    serializer: Any, model: type[models.Model], parent: Output | None = None
) -> Iterator[Output]:
    """Yield each output field. A nested serializer is followed by its own fields."""
    prefix = f"{parent.name}." if parent else ""
    earlier_steps = parent.steps if parent else ()
    for name, field in output_fields(serializer, model).items():
        attributes = _attributes_read_by(field)
        steps, reached = _follow(model, attributes)
        is_method = isinstance(field, serializers.SerializerMethodField)
        followed = len(steps) == len(attributes) and not is_method
        complete = followed and bool(field.source_attrs)
        output = Output(prefix + name, field, (*earlier_steps, *steps), complete)
        yield output
        nested = getattr(field, "child", field)
        if followed and reached and isinstance(nested, serializers.Serializer):
            yield from outputs_of(nested, reached, output)


def _attributes_read_by(field: Any) -> list[str]:
    slug = getattr(getattr(field, "child_relation", field), "slug_field", None)
    if slug:
        return [*field.source_attrs, *slug.split("__")]
    return list(field.source_attrs)


def _follow(
    model: type[models.Model] | None, attributes: Iterable[str]
) -> tuple[list[Any], type[models.Model] | None]:
    """Return the model fields behind the leading attributes, and the model that they reach."""
    steps = []
    reached = model
    for attribute in attributes:
        step = field_behind(reached, attribute) if reached else None
        if step is None:
            break
        steps.append(step)
        reached = step.related_model if isinstance(step.related_model, type) else None
    return steps, reached


def field_behind(model: type[models.Model], attribute: str) -> Any:
    """Return the field or reverse relation that an instance's attribute stands for, or None."""
    if attribute == "pk":
        return model._meta.pk
    for column in model._meta.fields:  # The usual case, and the quickest.
        if attribute in (column.name, column.attname):
            return column
    for field in model._meta.get_fields():
        if attribute == accessor_of(field):
            return field
    return None


def accessor_of(step: Any) -> str:
    if isinstance(step, models.ForeignObjectRel):
        return str(step.get_accessor_name())
    return str(step.name)


def is_to_many(step: Any) -> bool:
    return bool(step.many_to_many or step.one_to_many)


def has_stock_output(field: Any) -> bool:
    """Whether DRF's own code produces the output of a field or a serializer."""
    if traits.overrides(type(field), "to_representation", "get_attribute"):
        return False
    inner = getattr(field, "child_relation", None) or getattr(field, "child", None)
    return inner is None or not traits.overrides(type(inner), "to_representation")


def are_plain(outputs: Iterable[Output]) -> bool:
    """Whether DRF's own code makes each of them, from columns and relations alone."""
    return all(output.complete and has_stock_output(output.field) for output in outputs)


def outline_of(serializer: Any, model: type[models.Model]) -> Tree:
    """Return the tree of names in a whole record, for a projection to choose from."""
    return {**_outline(output_fields(serializer, model)), "id": {}, "last_modified": {}}


def _outline(fields: Mapping[str, Any]) -> Tree:
    outline: dict[str, Tree | None] = {}
    for name, field in fields.items():
        if field.write_only:
            continue
        nested = getattr(field, "child", field)
        if isinstance(nested, serializers.Serializer):
            outline[name] = _outline(nested.fields)
        elif isinstance(field, OPEN_ENDED) or not has_stock_output(field) or field.source == "*":
            outline[name] = None
        else:
            outline[name] = {}
    return outline


def is_uniform(kind: type) -> bool:
    """Whether a serializer class has the same fields, shown the same way, whoever asks."""
    if not issubclass(kind, serializers.ModelSerializer):
        return False
    if hasattr(getattr(kind, "Meta", None), "list_serializer_class"):
        return False
    for name in traits.own_names(kind) - HARMLESS:
        if name in SPECIAL_METHODS:
            return False
        if not name.startswith("__") and hasattr(serializers.ModelSerializer, name):
            return False
    return all(map(_is_uniform_field, compat.declared_fields(kind).values()))


def _is_uniform_field(field: object) -> bool:
    field = getattr(field, "child", field)
    if isinstance(field, serializers.ModelSerializer):
        return is_uniform(type(field))
    # A field class of the project's own may set itself up from the request, or keep state.
    return traits.is_stock(type(field))


# References to other rows


@dataclass(frozen=True)
class Reference:
    """A writable field that points at other rows."""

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
        """Whether it gives rows, and not a raw key as ``project_id = IntegerField()`` does."""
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
    """Return the relations behind the attributes, or nothing unless each is a relation."""
    steps, reached = _follow(model, attributes)
    return steps if reached and len(steps) == len(attributes) else []


# JSON Schema


def value_schema(field: Any) -> Schema:
    """Return the schema of a field's values, without null, which DRF writes as OpenAPI does."""
    if type(field) in ANY_VALUE:
        return {}
    schema = dict(AutoSchema().map_field(field))
    if getattr(field, "allow_blank", False):
        schema.pop("format", None)
        schema.pop("enum", None)
    return schema


def or_null(schema: Schema) -> Schema:
    return {"anyOf": [schema, {"type": "null"}]}


# Filtering and sorting


def catalog_of(
    outputs: Iterable[Output], queryset: models.QuerySet[Any], *, are_records: bool = True
) -> Catalog:
    """Return the attributes that can be filtered and sorted by.

    They are those that records show just as stored: filtering by others would reveal hidden data.
    With no outputs, they are what every record has. Outputs that are not made into records, as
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
    """Return the condition for related rows to be in the record, or None if no filter says it."""
    prefetched = dict(_prefetched_querysets(queryset))
    shown = models.Q()
    for depth, step in enumerate(output.relations, 1):
        path = output.relations[:depth]
        lookup = "__".join(item.name for item in path)
        rows = prefetched.get("__".join(map(accessor_of, path)))
        if not is_to_many(step):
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


def _along_steps(output: Output, shown: models.Q) -> Attribute:
    names = [step.name for step in output.steps]
    many = any(map(is_to_many, output.steps))
    last = output.steps[-1]
    if last.is_relation and not isinstance(last, models.ForeignKey):
        names.append("pk")
        last = last.related_model._meta.pk
    if getattr(last, "generated", False):
        last = last.output_field
    nullable = any(step.null for step in output.steps)
    return Attribute(output.name, "__".join(names), value_field(last), nullable, many, shown)
