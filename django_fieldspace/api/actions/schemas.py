"""Describes an action's call and replies, for the manifest and for OpenAPI alike."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rest_framework import serializers

from django_fieldspace.api.actions.inputs import is_parameter
from django_fieldspace.api.http import media
from django_fieldspace.api.openapi.vocabulary import INTEGER, OBJECT, STRING, Schema, array, record
from django_fieldspace.api.serializers.descriptions import NEEDS_A_USER, value_schema

#: JSON Schema and OpenAPI 3.0 each have their own way to allow null.
OrNull = Callable[[Schema], Schema]

FAILURE = record(
    {
        "success": {"type": "boolean", "enum": [False]},
        "error": record({"code": STRING, "message": STRING, "details": OBJECT}),
    }
)
#: For each kind of field, the attributes that limit it and the schema's word for each.
LIMITS: dict[Any, dict[str, str]] = {
    serializers.CharField: {"min_length": "minLength", "max_length": "maxLength"},
    serializers.ListField: {"min_length": "minItems", "max_length": "maxItems"},
    serializers.IntegerField: {"min_value": "minimum", "max_value": "maximum"},
    serializers.FloatField: {"min_value": "minimum", "max_value": "maximum"},
}


@dataclass(frozen=True)
class Call:
    input: Schema
    output: Schema


def of_action(view: Any, or_null: OrNull) -> Call:
    """A serializer whose fields depend on who asks is described as any object."""
    parameters = OBJECT
    with suppress(*NEEDS_A_USER):
        parameters = Describer(or_null, is_input=True).serializer(view.get_serializer())
    result = OBJECT
    with suppress(*NEEDS_A_USER):
        serializer = view.get_result_serializer()
        if serializer is not None:
            result = Describer(or_null, is_input=False).serializer(serializer)
    reply = record({"success": {"type": "boolean", "enum": [True]}, "result": result})
    return Call(media.as_sent(parameters), media.as_sent(reply))


@dataclass(frozen=True)
class Describer:
    or_null: OrNull
    is_input: bool

    def serializer(self, serializer: Any) -> Schema:
        fields = {name: field for name, field in serializer.fields.items() if self._shows(field)}
        schema = {**OBJECT, "properties": {name: self.field(fields[name]) for name in fields}}
        required = [name for name, field in fields.items() if field.required]
        if required and self.is_input:
            schema["required"] = required
        return schema

    def field(self, field: Any) -> Schema:
        schema = self._value(field) | _limits(field)
        if field.allow_null and schema:
            schema = self.or_null(schema)
        if field.help_text:
            schema["description"] = str(field.help_text)
        if self.is_input and isinstance(field.default, str | int | float):
            schema["default"] = field.default
        return schema

    def _shows(self, field: Any) -> bool:
        return is_parameter(field) if self.is_input else not field.write_only

    def _value(self, field: Any) -> Schema:
        if isinstance(field, serializers.Serializer):
            return self.serializer(field)
        if isinstance(field, serializers.ListSerializer | serializers.ListField):
            return array(self.field(field.child))
        if isinstance(field, serializers.ManyRelatedField):
            return array(self.field(field.child_relation))
        if isinstance(field, serializers.RelatedField):  # A record's id is text, and its key not.
            return {"anyOf": [STRING, INTEGER]}
        return value_schema(field)


def _limits(field: Any) -> Schema:
    limits = {}
    for kind, words in LIMITS.items():
        if isinstance(field, kind):
            limits = {word: getattr(field, attribute) for attribute, word in words.items()}
    return {word: limit for word, limit in limits.items() if isinstance(limit, int | float)}
