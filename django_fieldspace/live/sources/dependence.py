"""Tells whether the request that opened a stream can shape its records, and by what."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from django.db import models
from rest_framework import serializers

from django_fieldspace import compat
from django_fieldspace.api import stock
from django_fieldspace.api.collection import Collection
from django_fieldspace.api.serializers.outputs import Output
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.api.serializers.uniformity import is_uniform

#: Stock fields that ask the request for its API version, or a model for its ``__str__()``.
UNPREDICTABLE_FIELDS = (serializers.HyperlinkedRelatedField, serializers.StringRelatedField)


def is_impersonal(collection: Collection, presenter: Presenter, rows: models.QuerySet[Any]) -> bool:
    """Whether a statement and a serializer class are all that make the records.

    That is so only if none of the project's code runs between the database and the client.
    """
    kind = collection.hooks.get_serializer_class()
    if kind is None or not is_uniform(kind) or not presenter.is_plain:
        return False
    if not compat.yields_instances(rows) or not _loads_plainly(rows.model):
        return False
    if compat.prefetches_of(rows) or compat.has_known_related_objects(rows):
        return False
    has_own_context = stock.overrides(collection.hooks.viewset, "get_serializer_context")
    return all(_is_impersonal_output(output, has_own_context) for output in presenter.outputs)


def standing_of(user: Any) -> Hashable:
    """What code commonly asks about a user. Times are left out, since visits change them."""
    if not isinstance(user, models.Model):
        return None
    columns = [
        field.value_from_object(user)
        for field in user._meta.concrete_fields
        if not isinstance(field, models.DateField) and field.name != "password"
    ]
    groups = []
    if hasattr(user, "groups"):
        groups = sorted(user.groups.values_list("pk", flat=True))
    permissions = []
    if hasattr(user, "get_all_permissions"):
        permissions = sorted(user.get_all_permissions())
    return hash(repr((columns, groups, permissions)))


def _is_impersonal_output(output: Output, has_own_context: bool) -> bool:
    field = getattr(output.field, "child_relation", output.field)
    if isinstance(field, UNPREDICTABLE_FIELDS):
        return False
    if isinstance(field, serializers.FileField) and has_own_context:
        return False  # Its URL comes from the context's request.
    for step in output.steps:
        if stock.overrides(type(step), "from_db_value", "descriptor_class"):
            return False
    return all(_relation_loads_plainly(step.related_model) for step in output.relations)


def _loads_plainly(model: type[models.Model]) -> bool:
    return not stock.overrides(model, "__init__", "__getattribute__", "from_db")


def _relation_loads_plainly(model: type[models.Model] | None) -> bool:
    if model is None or not _loads_plainly(model):
        return False
    managers = (model._default_manager, model._base_manager)
    return not any(stock.overrides(type(manager), "get_queryset") for manager in managers)
