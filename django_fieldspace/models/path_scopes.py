"""Gives a model whose ``sync_scope`` is a path the column in which triggers keep its scope."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

from django.db import models
from django.db.models.utils import make_model_tuple

from django_fieldspace.compat import forget_fields
from django_fieldspace.declarations import AnyField, path_column_name, scope_field, scope_path
from django_fieldspace.models.histories import add_to_history
from django_fieldspace.scope_paths import AwaitsModel, BrokenPath, follow, label_behind

#: These keep it out of forms, serializers and fixtures.
HIDDEN: dict[str, Any] = {"null": True, "blank": True, "editable": False, "serialize": False}


def add_column(model: type[models.Model], then: Callable[[type[models.Model]], None]) -> None:
    """Its type is that of the path's end, so this waits for the models along the path to load."""
    try:
        column = _column_for(follow(model)[-1])
    except AwaitsModel as awaited:
        key = make_model_tuple(awaited.label)
        model._meta.apps.lazy_model_operation(lambda loaded: add_column(model, then), key)
        return
    except BrokenPath:
        return  # A system check reports it.
    if column is not None:
        name = path_column_name(str(scope_path(model)))
        add_to_history(model, name, copy.deepcopy(column))
        column.contribute_to_class(model, name)
        forget_fields(model)
        then(model)


def read_scope(instance: models.Model, using: str, **kwargs: Any) -> None:
    """Receive ``post_save``. The triggers have replaced whatever the instance had."""
    column = scope_field(type(instance))
    if column is not None:
        rows = type(instance)._base_manager.using(using).filter(pk=instance.pk)
        setattr(instance, column.attname, rows.values_list(column.attname, flat=True).first())


def _column_for(end: AnyField) -> AnyField | None:
    if isinstance(end, models.ForeignKey):
        return models.ForeignKey(
            label_behind(end),
            models.DO_NOTHING,
            to_field=end.to_fields[0],
            related_name="+",
            db_constraint=False,
            db_index=False,
            **HIDDEN,
        )
    if isinstance(end, models.IntegerField):
        return models.BigIntegerField(**HIDDEN)
    if isinstance(end, models.CharField | models.TextField):
        return models.TextField(db_collation=getattr(end, "db_collation", None), **HIDDEN)
    if isinstance(end, models.UUIDField):
        return models.UUIDField(**HIDDEN)
    return None
