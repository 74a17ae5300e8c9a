"""Tells whether a serializer field shows one column, which no code of the project's own touches."""

from __future__ import annotations

from typing import Any

from django.db import models
from django.db.models.fields.related_descriptors import ForeignKeyDeferredAttribute
from django.db.models.query_utils import DeferredAttribute
from django.utils.choices import CallableChoiceIterator
from rest_framework import serializers

from django_fieldspace.api import stock
from django_fieldspace.declarations import value_field
from django_fieldspace.models.stamps import StampAttribute

PLAIN_DESCRIPTORS = (DeferredAttribute, ForeignKeyDeferredAttribute, StampAttribute)
#: With these, a model can change its values as it is loaded or read.
MODEL_HOOKS = ("__init__", "from_db", "__getattribute__", "__setattr__", "serializable_value")
#: The value of a field that DRF leaves out of one record.
SKIPPED: Any = object()


def is_plain_column(model: type[models.Model], field: Any) -> bool:
    if not isinstance(field, models.Field) or not field.concrete or field.many_to_many:
        return False
    if not stock.is_stock(type(value_field(field))):
        return False
    if isinstance(field.choices, CallableChoiceIterator):
        return False
    return type(getattr(model, field.attname)) in PLAIN_DESCRIPTORS


def shows_value(shown: Any) -> bool:
    """Whether a serializer field is one of DRF's that make a value out of a value."""
    others = (
        serializers.BaseSerializer,
        serializers.RelatedField,
        serializers.ManyRelatedField,
        serializers.ModelField,
        serializers.SerializerMethodField,
    )
    return stock.is_stock(type(shown)) and not isinstance(shown, others) and is_untouched(shown)


def shows_key(shown: Any) -> bool:
    """Whether it shows a related row's key as it is."""
    is_stock = type(shown) is serializers.PrimaryKeyRelatedField
    return is_stock and not shown.pk_field and is_untouched(shown)


def is_untouched(shown: object) -> bool:
    """A serializer's ``__init__()`` can replace a method on one instance."""
    return vars(shown).keys().isdisjoint({"to_representation", "get_attribute"})


def without_skipped(record: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in record.items() if value is not SKIPPED}
