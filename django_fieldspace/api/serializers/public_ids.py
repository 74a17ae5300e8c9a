"""Makes serializer fields and filters use ``sync_key`` in place of primary keys."""

from __future__ import annotations

from collections.abc import MutableMapping, Sequence
from functools import cache
from typing import Any, TypeVar

from django.core.exceptions import ObjectDoesNotExist
from django.db import models
from django_filters import filters
from django_filters.utils import get_model_field
from rest_framework import serializers

from django_fieldspace import compat
from django_fieldspace.api import traits
from django_fieldspace.api.serializers import presenter
from django_fieldspace.api.serializers.outputs import field_behind, outputs_of
from django_fieldspace.declarations import AnyField, has_sync_key, id_field

SerializerT = TypeVar("SerializerT")
Fields = MutableMapping[str, Any]

#: The instance attribute of a serializer that has been converted.
MARK = "_fieldspace_public_ids"


@traits.register
class PublicIdField(serializers.PrimaryKeyRelatedField):  # type: ignore[type-arg]
    """A relation that reads and writes the related row's ``sync_key``.

    A derived field is given this class in place, so it keeps its queryset and options.
    """

    #: The ``sync_key``. Under this name, prefetching, filters and checks follow it.
    slug_field: str
    pk_field: Any

    def use_pk_only_optimization(self) -> bool:
        return False

    def to_internal_value(self, data: Any) -> Any:
        key = self.pk_field.run_validation(data)
        offered: Any = self.get_queryset()
        try:
            return offered.get(**{self.slug_field: key})
        except ObjectDoesNotExist:
            self.fail("does_not_exist", pk_value=key)

    def to_representation(self, value: Any) -> Any:
        return self.pk_field.to_representation(getattr(value, self.slug_field))


def use_public_ids(serializer: SerializerT) -> SerializerT:
    """Make a serializer's derived fields use ``sync_key``, with those of nested serializers.

    It is changed in place, once its fields are built.
    """
    single = getattr(serializer, "child", serializer)
    if not isinstance(single, serializers.Serializer) or MARK in vars(single):
        return serializer
    state = vars(single)
    state[MARK] = True
    if "fields" in state:
        _convert(single, state["fields"])
    else:
        get_fields = single.get_fields
        state["get_fields"] = lambda: _convert(single, get_fields())
    return serializer


def prefetch_public_ids(rows: Sequence[models.Model], serializer: Any) -> None:
    """Load the related rows whose ids the serializer shows. A presenter does this itself."""
    if not rows or not isinstance(serializer, serializers.Serializer):
        return
    outputs = [
        output
        for output in outputs_of(serializer, type(rows[0]))
        if isinstance(getattr(output.field, "child_relation", output.field), PublicIdField)
    ]
    presenter.prefetch(rows, outputs)


def _convert(serializer: Any, fields: Fields) -> Fields:
    for field in fields.values():
        if isinstance(field, serializers.BaseSerializer | serializers.ListField):
            use_public_ids(field)
    if not isinstance(serializer, serializers.ModelSerializer):
        return fields
    model: Any = serializer.Meta.model
    declared = getattr(serializer, compat.DECLARED_FIELDS)
    for name, field in list(fields.items()):
        item_field = getattr(field, "child_relation", field)
        if name == "id" and _is_primary_key(field, model):
            # A nested one that is declared or writable is for the project's own code to read.
            if not _is_nested(serializer) or (field.read_only and name not in declared):
                key = id_field(model)
                fields[name] = _field_for(key, source=key.name, read_only=True)
        elif name in declared:
            continue
        elif isinstance(item_field, serializers.HyperlinkedIdentityField):
            _convert_link(item_field, model)
        elif isinstance(item_field, serializers.RelatedField):
            _convert_relation(item_field, field_behind(model, field.source or name))
    return fields


def _is_primary_key(field: Any, model: type[models.Model]) -> bool:
    """Whether a field called ``id`` shows a primary key that is not the record's id."""
    return has_sync_key(model) and (field.source or "id") in ("pk", model._meta.pk.name)


def _is_nested(serializer: Any) -> bool:
    is_in_list = isinstance(serializer.parent, serializers.ListSerializer)
    outermost = serializer.parent if is_in_list else serializer
    return outermost.parent is not None


def _convert_link(field: Any, model: type[models.Model]) -> None:
    if field.lookup_field == "pk" and has_sync_key(model):
        field.lookup_field = id_field(model).name


def _convert_relation(field: Any, relation: Any) -> None:
    related = getattr(relation, "related_model", None)
    if not isinstance(related, type) or not has_sync_key(related):
        return
    if isinstance(field, serializers.HyperlinkedRelatedField):
        _convert_link(field, related)
        return
    if isinstance(field, serializers.PrimaryKeyRelatedField):
        kind: type = type(field)
        field.__class__ = _with_public_ids(kind)
    elif _stands_for_to_field(field, relation):
        field.__class__ = PublicIdField
        field.error_messages.update(PublicIdField.default_error_messages)
    else:
        return
    key = id_field(related)
    field.slug_field = key.name
    field.pk_field = _field_for(key)


def _stands_for_to_field(field: Any, relation: Any) -> bool:
    if type(field) is not serializers.SlugRelatedField:
        return False
    return isinstance(relation, models.ForeignKey) and field.slug_field == relation.to_fields[0]


@cache
def _with_public_ids(kind: type) -> type:
    """Return the class with ``PublicIdField`` mixed in, so a project's field keeps its methods."""
    if kind is serializers.PrimaryKeyRelatedField:
        return PublicIdField
    if issubclass(kind, PublicIdField):
        return kind
    return type(kind.__name__, (kind, PublicIdField), {})


def _field_for(key: AnyField, **options: Any) -> serializers.Field[Any, Any, Any, Any]:
    if isinstance(key, models.UUIDField):
        return serializers.UUIDField(**options)
    if isinstance(key, models.IntegerField):
        return serializers.IntegerField(**options)
    return serializers.CharField(trim_whitespace=False, **options)


def filter_by_public_ids(filterset: Any) -> None:
    """Make a filterset's derived filters take the ids that records show.

    It changes the instance, which has its own copy of each filter. Declared filters stay.
    """
    model = filterset.queryset.model
    for name, derived in list(filterset.filters.items()):
        if name in filterset.declared_filters or not derived.field_name:
            continue
        field = get_model_field(model, derived.field_name)
        if field is None:
            continue
        if isinstance(derived, filters.QuerySetRequestMixin):
            _convert_choice(derived, field.related_model)
        elif field.name == "id" and field is field.model._meta.pk and has_sync_key(field.model):
            key = id_field(field.model)
            path = derived.field_name.removesuffix("id") + key.name
            replacement = filterset.filter_for_field(key, path, derived.lookup_expr)
            replacement.model = model
            replacement.parent = filterset
            filterset.filters[name] = replacement


def _convert_choice(derived: Any, related: Any) -> None:
    if related is None or not has_sync_key(related):
        return
    key = id_field(related).name
    derived.extra["to_field_name"] = key
    if isinstance(derived, filters.ModelMultipleChoiceFilter):  # It filters by value, not by row.
        derived.field_name += f"__{key}"
