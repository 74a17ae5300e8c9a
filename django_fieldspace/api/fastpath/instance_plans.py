"""Loads a page of model instances a column at a time, for a serializer that needs instances."""

from __future__ import annotations

import functools
from typing import Any

from django.core.signals import setting_changed
from django.db import models

from django_fieldspace import compat
from django_fieldspace.api import stock
from django_fieldspace.api.fastpath.cells import Cell
from django_fieldspace.api.fastpath.loading import column_of
from django_fieldspace.api.fastpath.plans import Plan
from django_fieldspace.api.fastpath.readings import only_filters
from django_fieldspace.declarations import value_field


class InstancePlan(Plan):
    """Selects every column, and gives each row to the model's ``from_db()`` as Django does."""

    def finished(self, rows: list[Any], source: models.QuerySet[Any]) -> list[Any]:
        make = functools.partial(self.model.from_db, self.using, self.names)
        instances = [make(row[: self.width]) for row in self.converted(rows)]
        models.prefetch_related_objects(instances, *compat.prefetches_of(source))
        return instances


def instance_plan_for(rows: models.QuerySet[Any], using: str) -> InstancePlan | None:
    """None if Django would do more than load each column."""
    deferred, _are_left_out = rows.query.deferred_loading
    if deferred or rows.query.select_related or compat.has_known_related_objects(rows):
        return None
    model: Any = rows.model
    return _compile(model, using) if only_filters(rows) else None


@functools.lru_cache(maxsize=1024)
def _compile(model: type[models.Model], using: str) -> InstancePlan | None:
    cells = {}
    for field in model._meta.concrete_fields:
        is_inherited = field.model._meta.db_table != model._meta.db_table
        if is_inherited or not stock.is_stock(type(value_field(field))):
            return None
        column = column_of(field, using)
        cells[field.attname] = Cell(column, column.read)
    return InstancePlan(model, using, cells)


def _forget(**kwargs: Any) -> None:
    _compile.cache_clear()


setting_changed.connect(_forget)
