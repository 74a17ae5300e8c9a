"""A serializer field's values as a JSON Schema."""

from __future__ import annotations

from typing import Any

from django.core.exceptions import ObjectDoesNotExist, ValidationError
from rest_framework import serializers
from rest_framework.schemas.openapi import AutoSchema

from django_fieldspace.api.http.errors import DENIED
from django_fieldspace.api.openapi.vocabulary import Schema

#: What a project's code raises when it needs a user and has none. The last four come from a query
#: such as ``filter(owner=request.user)``.
NEEDS_A_USER = (*DENIED, AttributeError, TypeError, ValueError, ValidationError, ObjectDoesNotExist)
#: DRF's descriptions call their values objects or strings.
ANY_VALUE = (
    serializers.JSONField,
    serializers.SerializerMethodField,
    serializers.ReadOnlyField,
    serializers.ModelField,
    type(serializers.ListField().child),  # Of a list that does not say what it holds.
)


def value_schema(field: Any) -> Schema:
    """Without null, which DRF would describe in OpenAPI 3.0's way."""
    if type(field) in ANY_VALUE:
        return {}
    schema = dict(AutoSchema().map_field(field))
    if getattr(field, "allow_blank", False):
        schema.pop("format", None)
        schema.pop("enum", None)
    return schema


def or_null(schema: Schema) -> Schema:
    return {"anyOf": [schema, {"type": "null"}]}
