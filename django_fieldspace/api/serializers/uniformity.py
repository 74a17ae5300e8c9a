"""Tells whether a serializer class has the same fields, shown the same way, whoever asks."""

from __future__ import annotations

from rest_framework import serializers

from django_fieldspace import compat
from django_fieldspace.api import stock

#: What a subclass can define without changing which fields it has, or how they are shown.
HARMLESS = frozenset(
    {"Meta", compat.DECLARED_FIELDS, "validate", "create", "update", "save", "to_internal_value"}
)
#: Python gives every class other names with double underscores.
SPECIAL_METHODS = frozenset({"__init__", "__new__", "__getattribute__"})


def is_uniform(kind: type) -> bool:
    if not issubclass(kind, serializers.ModelSerializer):
        return False
    if hasattr(getattr(kind, "Meta", None), "list_serializer_class"):
        return False
    for name in stock.own_names(kind) - HARMLESS:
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
    return stock.is_stock(type(field))
