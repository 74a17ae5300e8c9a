"""A collection's shape: all that decides what a client's copy holds, besides the rows."""

from __future__ import annotations

import json
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.core.serializers.json import DjangoJSONEncoder
from django.db import models
from django.utils import translation

from django_fieldspace.api.collection import Collection
from django_fieldspace.api.fastpath.plans import Blueprint, blueprint_of
from django_fieldspace.api.serializers.outputs import Output, outputs_of
from django_fieldspace.crypto import digest


def shape_of(collection: Collection) -> str:
    """Return a digest of all that decides what a client's copy holds, besides the rows.

    That is the records' fields, the API's version, the language and ``get_sync_context()``.
    """
    version = getattr(collection.request, "version", None)
    facts = (_fields_of(collection), str(version), translation.get_language())
    return digest(repr((facts, _context_of(collection))), 32)


def _context_of(collection: Collection) -> str:
    """Return ``get_sync_context()`` as text that is the same in every process."""
    context = collection.hooks.get_sync_context()
    try:
        return _ENCODER.encode(context)
    except TypeError as error:
        raise ImproperlyConfigured(
            f"{collection.hooks.viewset.__name__}.get_sync_context() must return plain values, "
            f"dates, UUIDs or model instances, or lists, sets and dicts of them: {error}."
        ) from error


class _ContextEncoder(DjangoJSONEncoder):
    def default(self, value: Any) -> Any:
        if isinstance(value, models.Model):
            return [value._meta.label_lower, value.pk]
        if isinstance(value, set | frozenset | models.QuerySet):
            return sorted(map(self.encode, value))
        return super().default(value)


_ENCODER: json.JSONEncoder = _ContextEncoder(sort_keys=True)


def _fields_of(collection: Collection) -> str:
    kind = collection.hooks.get_serializer_class()
    blueprint = blueprint_of(kind, collection.model) if kind else None
    if blueprint:
        return _blueprint_fields(blueprint)
    return _describe_outputs(outputs_of(collection.page_presenter().example, collection.model))


@lru_cache(maxsize=1024)
def _blueprint_fields(blueprint: Blueprint) -> str:
    return _describe_outputs(blueprint.outputs)


def _describe_outputs(outputs: Iterable[Output]) -> str:
    return repr(
        sorted((item.name, str(item.field.source), _field_type(item.field)) for item in outputs)
    )


def _field_type(field: Any) -> str:
    """Name a field's class, and that of its items. Nested fields are outputs of their own."""
    item = getattr(field, "child_relation", None) or getattr(field, "child", None)
    return type(field).__name__ + ("" if item is None else f" of {_field_type(item)}")
