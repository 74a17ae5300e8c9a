"""What the client can know of a serializer's field: its type, its default and its limits."""

from __future__ import annotations

import json
import types
import typing
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from django.db import models
from django.utils.functional import cached_property
from rest_framework import serializers
from rest_framework.fields import empty

from django_fieldspace.api import traits
from django_fieldspace.api.serializers.outputs import (
    ANY_VALUE,
    field_behind,
    is_to_many,
    value_schema,
)
from django_fieldspace.api.write.fields import is_file_field
from django_fieldspace.client_schema.typescript import UNKNOWN, Member, Type, array, inline, union
from django_fieldspace.declarations import id_field, is_internal, value_field

JSON_TYPES = {"string": "string", "integer": "number", "number": "number", "boolean": "boolean"}
PYTHON_TYPES = {str: "string", int: "number", float: "number", bool: "boolean", type(None): "null"}
COLUMN_TYPES = {
    "boolean": (models.BooleanField,),
    "number": (models.IntegerField, models.FloatField),
    "string": (models.CharField, models.TextField, models.UUIDField, models.DateField),
}
#: Defaults that are the same in each process. A time or a UUID may have been made at import.
CONSTANTS = (str, int, float, Decimal, list, dict)


@dataclass(frozen=True)
class Field:
    """A serializer's field, and the model that the serializer is of, if it has one."""

    field: Any
    model: Any

    @cached_property
    def steps(self) -> list[Any]:
        """The model fields that lead to its value. Empty if it is read by other code."""
        return _steps(self.model, self.field.source_attrs)

    @property
    def column(self) -> Any:
        """The field of the record's own model that it stands for, or None."""
        return self.steps[0] if len(self.steps) == 1 else None

    @property
    def help_text(self) -> str:
        return str(self.field.help_text or "")

    @property
    def may_be_absent(self) -> bool:
        """Whether DRF leaves it out when a relation on the way to it is null."""
        if not self.steps:
            return len(self.field.source_attrs) > 1
        return any(step.null for step in self.steps[:-1])

    # Types

    def shown_type(self) -> Type:
        """Return the type of what the server sends, with integer keys as strings."""
        kind = self._type(self.field, is_written=False)
        is_null = any(step.null and not is_to_many(step) for step in self.steps)
        has_no_file = self._is_file and (not self.steps or self.steps[-1].blank)
        return union(kind, ("null",)) if self.field.allow_null or is_null or has_no_file else kind

    def written_type(self) -> Type:
        kind = self._type(self.field, is_written=True)
        return union(kind, ("null",)) if self._takes_null else kind

    def _type(self, field: Any, *, is_written: bool) -> Type:
        if is_written and self._is_file:
            return ("Upload",)
        if isinstance(field, serializers.Serializer):
            return self._nested_type(is_written=is_written)
        method = "to_internal_value" if is_written else "to_representation"
        if traits.overrides(type(field), method):
            return UNKNOWN
        child = _child_of(field)
        if child is not None:
            item = self._type(child, is_written=is_written)
            item = union(item, ("null",)) if child.allow_null else item
            is_dict = isinstance(field, serializers.DictField)
            return (f"Record<string, {' | '.join(item)}>",) if is_dict else array(item)
        if self._is_integer_key:
            return ("string",)
        if isinstance(field, serializers.ChoiceField):
            return self._choice_type(field)
        if isinstance(field, serializers.RelatedField):
            is_key = isinstance(field, serializers.PrimaryKeyRelatedField)
            is_slug = isinstance(field, serializers.SlugRelatedField) and not is_key
            return self._slug_type(field) if is_slug else ("string",)
        if type(field) in ANY_VALUE:
            return self._undeclared_type(field)
        return (JSON_TYPES.get(value_schema(field).get("type", ""), "unknown"),)

    def _nested_type(self, *, is_written: bool) -> Type:
        """A nested object that is waiting to be sent has only the values that it was given."""
        members = []
        for name, inner in self._inner.items():
            if is_written and not inner.field.read_only:
                members.append(Member(name, inner.written_type(), not inner.field.required))
            elif not inner.field.write_only:
                members.append(Member(name, inner.shown_type(), is_written or inner.may_be_absent))
        return inline(members)

    def _choice_type(self, field: Any) -> Type:
        choices = _choices_of(field)
        if choices is None:
            return ("string",) if isinstance(field, serializers.FilePathField) else UNKNOWN
        if field.read_only and self.steps and self.steps[-1].blank:
            choices += [""] if self.steps[-1].empty_strings_allowed else []
        kind = union(map(json.dumps, choices))
        return array(kind) if isinstance(field, serializers.MultipleChoiceField) else kind

    def _slug_type(self, field: Any) -> Type:
        steps = _steps(self._related, field.slug_field.split("__"))
        if not steps:
            return UNKNOWN
        kind = _column_type(steps[-1])
        return union(kind, ("null",)) if any(step.null for step in steps) else kind

    def _undeclared_type(self, field: Any) -> Type:
        """Return the type of a column, or else what a method or a property is annotated with."""
        if isinstance(field, serializers.SerializerMethodField):
            return _returned_by(getattr(field.parent, str(field.method_name), None))
        if field is not self.field or isinstance(field, serializers.JSONField):
            return UNKNOWN
        if self.steps:
            return _column_type(self.steps[-1])
        attribute = getattr(self.model, field.source, None)
        return _returned_by(getattr(attribute, "fget", attribute))

    # What the client does with its values

    def conversion(self) -> dict[str, Any]:
        """Say where its values have integer keys, which the client shows as strings."""
        if self._is_integer_key:
            return {"integerKey": True}
        inner = {name: item.conversion() for name, item in self._inner.items()}
        inner = {name: found for name, found in inner.items() if found}
        return {"fields": inner} if inner else {}

    def rules(self) -> dict[str, Any]:
        """Return the limits that the server is sure to hold a written value to."""
        field = self.field
        owners = (type(field), type(field.parent))
        if any(traits.overrides(kind, "to_internal_value", "run_validation") for kind in owners):
            return {}
        rules: dict[str, Any] = {"notNull": not self._takes_null}
        if isinstance(field, serializers.CharField):
            rules["notBlank"] = not field.allow_blank and field.trim_whitespace
            rules |= {"minLength": field.min_length, "maxLength": field.max_length}
        if isinstance(field, serializers.ChoiceField):
            rules["choices"] = _choices_of(field)
        return {name: value for name, value in rules.items() if value}

    def default(self, written: Field | None) -> Any:
        """Return what it shows in a new record that was given no value for it, or ``empty``."""
        value = written.field.default if written else empty
        if value is empty:
            value = self._model_default(is_writable=written is not None)
        if value is list or value is dict:
            value = value()
        if value is None or value == []:
            return value
        is_relation = self._related is not None or self._inner
        if is_relation or not isinstance(value, CONSTANTS):
            return empty
        try:
            return json.loads(json.dumps(self.field.to_representation(value), allow_nan=False))
        except Exception:  # The field's own code expects what a stored row would give it.
            return empty

    def _model_default(self, *, is_writable: bool) -> Any:
        column = self.column
        if column is None or is_to_many(column):
            is_many = isinstance(self.field, serializers.ManyRelatedField)
            return [] if column and is_many and is_writable else empty
        if not column.concrete:
            return empty
        if isinstance(column, models.FileField):
            return None if column.blank and not column.has_default() else empty
        if column.has_default():
            return column.default
        if column.db_default is not models.NOT_PROVIDED:
            return column.db_default
        if column.null:
            return None
        return column.get_default() if column.blank and column.empty_strings_allowed else empty

    @property
    def _is_file(self) -> bool:
        if self.model is None:
            return isinstance(self.field, serializers.FileField)
        return is_file_field(self.field, self.model)

    @property
    def _takes_null(self) -> bool:
        clears_file = self._is_file and self.column and self.column.blank
        return bool(self.field.allow_null or (clears_file and not self.field.required))

    @property
    def _item(self) -> Any:
        return _child_of(self.field) or self.field

    @property
    def _related(self) -> Any:
        """The model whose rows it names or nests, or None."""
        if self.steps and self.steps[-1].related_model:
            return self.steps[-1].related_model
        declared = getattr(self._item, "queryset", getattr(self._item, "Meta", None))
        return getattr(declared, "model", None)

    @cached_property
    def _inner(self) -> dict[str, Field]:
        if not isinstance(self._item, serializers.Serializer):
            return {}
        return fields_of(self._item, self.model if self.field.source == "*" else self._related)

    @cached_property
    def _is_integer_key(self) -> bool:
        """Whether its value is the id of a record, which the server sends as a number."""
        item = self._item
        if isinstance(item, serializers.PrimaryKeyRelatedField | serializers.SlugRelatedField):
            if self._related is None:  # It is read from a property, so only its values can tell.
                return isinstance(item, serializers.PrimaryKeyRelatedField)
            slug = getattr(item, "slug_field", "pk")
            key = field_behind(self._related, slug)
            is_id = slug == "pk" or key == id_field(self._related)
        elif isinstance(item, serializers.IntegerField | serializers.ReadOnlyField) and self.steps:
            key = self.steps[-1]
            key = key.target_field if isinstance(key, models.ForeignKey) else key
            is_id = key == id_field(key.model)
        else:
            return False
        return is_id and isinstance(value_field(key), models.IntegerField)


def fields_of(serializer: Any, model: Any) -> dict[str, Field]:
    """Return the fields that a client can read or write."""
    return {
        name: Field(field, model)
        for name, field in serializer.fields.items()
        if not isinstance(field, serializers.HiddenField)
        and not (model and is_internal(model, name))
    }


def _steps(model: Any, attributes: Iterable[str]) -> list[Any]:
    steps = []
    for attribute in attributes:
        step = field_behind(model, attribute) if model else None
        if step is None:
            return []
        steps.append(step)
        model = step.related_model
    return steps


def _child_of(field: Any) -> Any:
    return getattr(field, "child_relation", None) or getattr(field, "child", None)


def _choices_of(field: Any) -> list[Any] | None:
    """Return the choices in a fixed order, or None if they are no constants of JSON."""
    choices = [choice for choice in field.choices if choice is not None]
    are_constants = all(isinstance(choice, str | int | float) for choice in choices)
    if not choices or not are_constants or isinstance(field, serializers.FilePathField):
        return None
    return sorted({*choices, ""} if field.allow_blank else choices, key=json.dumps)


def _column_type(column: Any) -> Type:
    column = value_field(getattr(column, "output_field", column))
    return (
        tuple(name for name, kinds in COLUMN_TYPES.items() if isinstance(column, kinds)) or UNKNOWN
    )


def _returned_by(function: Any) -> Type:
    try:
        return _annotated_type(typing.get_type_hints(function)["return"])
    except (KeyError, NameError, TypeError):
        return UNKNOWN


def _annotated_type(hint: Any) -> Type:
    arguments = [_annotated_type(argument) for argument in typing.get_args(hint)]
    origin = typing.get_origin(hint)
    if origin in (typing.Union, types.UnionType):
        return union(*arguments)
    if origin is list and arguments:
        return array(arguments[0])
    return (PYTHON_TYPES.get(hint, "unknown"),)
