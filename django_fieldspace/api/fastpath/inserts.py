"""Inserts several records with one statement, where no code of the project's can tell.

With ``batch/together.py``, it more than halves the time of a batch of creates.
"""

from __future__ import annotations

import datetime
import uuid
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from django.core import validators
from django.db import models, router
from django.db.models import signals
from django.utils import timezone
from rest_framework import serializers
from rest_framework.validators import ProhibitSurrogateCharactersValidator

from django_fieldspace.api import traits
from django_fieldspace.api.fastpath.columns import MODEL_HOOKS
from django_fieldspace.api.fastpath.plans import blueprint_of
from django_fieldspace.api.serializers.outputs import field_behind
from django_fieldspace.declarations import concrete, id_field
from django_fieldspace.models import mixins, stamps
from django_fieldspace.models.managers import narrows
from django_fieldspace.signals import records_committed

#: None of these looks at a table, as a count of its rows would.
DEFAULTS = (uuid.uuid4, timezone.now, timezone.localdate, datetime.date.today, dict, list)
VALIDATORS = frozenset(
    {kind for kind in vars(validators).values() if isinstance(kind, type)}
    | {ProhibitSurrogateCharactersValidator}
)
SERIALIZER_HOOKS = ("validate", "create", "save", "to_internal_value")
SIGNALS = (signals.pre_init, signals.post_init, signals.pre_save, records_committed)
OWN_RECEIVERS = (stamps.after_write, mixins.read_scope)

#: Models that ``post_save`` has been seen to have other receivers for.
_heard: set[type[models.Model]] = set()


def obstacles(serializer: Any, model: type[models.Model], using: str) -> Iterator[str]:
    """What needs each row to be stored before the next is made. The serializer has just saved."""
    yield from _model_obstacles(model, using)
    kind = type(serializer)
    if blueprint_of(kind, model) is None or traits.overrides(kind, *SERIALIZER_HOOKS):
        yield "the serializer's code"
    if serializer.validators:
        yield "the serializer's validators"
    for name, field in serializer.fields.items():
        if field.read_only:
            continue
        if hasattr(serializer, f"validate_{name}") or not _is_plain_input(field, model):
            yield name


def insert(
    model: type[models.Model], values: Sequence[Mapping[str, Any]], using: str
) -> list[models.Model]:
    """Make a row of each, or of only the first if the project listens to ``post_save``.

    Only sending a signal tells who receives it. So the first row goes alone, as by ``save()``.
    """
    first, *rest = [model(**one) for one in values]
    if not _store(model, [first], using):
        _heard.add(model)
        return [first]
    _store(model, rest, using)
    return [first, *rest]


def _store(model: type[models.Model], rows: list[models.Model], using: str) -> bool:
    """Return whether only our own receivers were told."""
    model._default_manager.using(using).bulk_create(rows)
    told = []
    for row in rows:
        told += signals.post_save.send(
            model, instance=row, created=True, update_fields=None, raw=False, using=using
        )
    return all(receiver in OWN_RECEIVERS for receiver, _ in told)


def _model_obstacles(model: type[models.Model], using: str) -> Iterator[str]:
    meta = model._meta
    if model in _heard or any(signal.has_listeners(model) for signal in SIGNALS):
        yield "a signal receiver"
    if traits.overrides(model, "save", "save_base", *MODEL_HOOKS) or meta.order_with_respect_to:
        yield "the model's code"
    manager = model._default_manager
    kinds = (type(manager), type(manager.all()))
    if any(traits.overrides(kind, "create", "bulk_create") for kind in kinds):
        yield "the model's manager"
    if router.db_for_write(model) != using:
        yield "the database"
    if meta.pk.has_db_default() or id_field(model).is_relation:
        yield "the key"
    for field in meta.concrete_fields:
        if not _is_plain_column(field):
            yield field.name


def _is_plain_column(field: Any) -> bool:
    if isinstance(field, models.FileField) or not traits.is_stock(type(field)):
        return False
    return not field.has_default() or _is_plain_default(field.default)


def _is_plain_default(default: Any) -> bool:
    return not callable(default) or default in DEFAULTS


def _is_plain_input(field: Any, model: type[models.Model]) -> bool:
    column = field_behind(model, field.source)
    if column not in model._meta.concrete_fields or isinstance(column, models.AutoField):
        return False
    if isinstance(field, serializers.BaseSerializer) or hasattr(field, "child"):
        return False
    if isinstance(field, serializers.HiddenField):
        is_caller = type(field.default) is serializers.CurrentUserDefault
        return is_caller or _is_plain_default(field.default)
    if field.default is not serializers.empty and not _is_plain_default(field.default):
        return False
    if not all(map(_is_plain_validator, field.validators)):
        return False
    return not column.is_relation or _is_plain_relation(field, column, model)


def _is_plain_validator(validator: Any) -> bool:
    return type(validator) in VALIDATORS and not callable(getattr(validator, "limit_value", None))


def _is_plain_relation(field: Any, column: Any, model: type[models.Model]) -> bool:
    """Which rows it offers must not depend on those that are being made."""
    if concrete(column.related_model) is concrete(model):
        return False
    offered = getattr(field, "queryset", None)
    return offered is not None and not narrows(offered.all())
