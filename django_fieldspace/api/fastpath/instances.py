"""Loads and shows a page of model instances, for a serializer that has no plan."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import repeat
from operator import attrgetter
from typing import Any

from django.core.signals import setting_changed
from django.db import models
from rest_framework import serializers
from rest_framework.fields import SkipField
from rest_framework.relations import PKOnlyObject

from django_fieldspace import compat
from django_fieldspace.api import traits
from django_fieldspace.api.fastpath import columns
from django_fieldspace.api.fastpath.columns import column_of
from django_fieldspace.api.fastpath.plans import Cell, Plan
from django_fieldspace.api.fastpath.relations import only_filters
from django_fieldspace.api.serializers.outputs import field_behind, has_stock_output
from django_fieldspace.api.serializers.presenter import may_be_unreadable_value
from django_fieldspace.declarations import value_field

#: Fewer rows do not repay the look at the serializer.
FEWEST_ROWS = 4


@dataclass(frozen=True)
class Getter:
    get: Callable[[Any], Any]
    #: The serializer field that has yet to show what ``get`` gives.
    shown: Any = None
    can_skip: bool = False


def show_page(serializer: Any, rows: Sequence[Any]) -> list[dict[str, Any]] | None:
    """Return what ``to_representation()`` gives for each row, or None if it must be called.

    Plain columns are converted a column at a time, and DRF runs only the other fields. So a field
    with code of its own costs that field and the instance, and not the whole record.
    """
    if len(rows) < FEWEST_ROWS or not _shows_field_by_field(serializer):
        return None
    model, *others = set(map(type, rows))
    if others or traits.overrides(model, "__getattribute__", "serializable_value"):
        return None
    fields = {name: shown for name, shown in serializer.fields.items() if not shown.write_only}
    getters = [_getter(model, shown) for shown in fields.values()]
    if not getters:
        return None
    try:
        return _records(tuple(fields), getters, rows)
    except Exception as error:
        if not may_be_unreadable_value(error):
            raise
    return None


def _records(
    names: tuple[str, ...], getters: list[Getter], rows: Sequence[Any]
) -> list[dict[str, Any]]:
    # In DRF's order, since one field's code can leave something on the row for the next.
    calls = [getter.get for getter in getters]
    found = [[get(row) for get in calls] for row in rows]
    shown_columns = []
    has_skipped = False
    for getter, values in zip(getters, zip(*found, strict=True), strict=True):
        if getter.can_skip and any(value is columns.SKIPPED for value in values):
            has_skipped = True
        shown_columns.append(columns.shown_by(getter.shown, values) if getter.shown else values)
    records = list(map(dict, map(zip, repeat(names), zip(*shown_columns, strict=True))))
    return list(map(columns.without_skipped, records)) if has_skipped else records


def _shows_field_by_field(serializer: Any) -> bool:
    if not isinstance(serializer, serializers.Serializer):
        return False
    if traits.overrides(type(serializer), "fields", compat.READABLE_FIELDS):
        return False
    return has_stock_output(serializer) and columns.is_untouched(serializer)


def _getter(model: type[models.Model], shown: Any) -> Getter:
    attributes = shown.source_attrs
    field: Any = field_behind(model, attributes[0]) if len(attributes) == 1 else None
    if columns.is_plain_column(model, field):
        if field.is_relation and columns.shows_key(shown):
            return Getter(attrgetter(field.attname))
        if attributes == [field.attname] and columns.shows_value(shown):
            return Getter(attrgetter(field.attname), shown)
    return Getter(functools.partial(_by_its_own_code, shown), can_skip=True)


def _by_its_own_code(shown: Any, row: Any) -> Any:
    try:
        given = shown.get_attribute(row)
    except SkipField:
        return columns.SKIPPED
    if given is None or (isinstance(given, PKOnlyObject) and given.pk is None):
        return None
    return shown.to_representation(given)


class InstancePlan(Plan):
    """Selects every column, and gives each row to the model's ``from_db()`` as Django does."""

    def finished(self, rows: list[Any], source: models.QuerySet[Any]) -> list[Any]:
        make = functools.partial(self.model.from_db, self.using, self.names)
        instances = [make(row[: self.width]) for row in self.converted(rows)]
        models.prefetch_related_objects(instances, *compat.prefetches_of(source))
        return instances


def instance_plan_for(rows: models.QuerySet[Any], using: str) -> InstancePlan | None:
    """Return a plan that loads instances, or None if Django would do more than load columns."""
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
        if is_inherited or not traits.is_stock(type(value_field(field))):
            return None
        column = column_of(field, using)
        cells[field.attname] = Cell(column, column.read)
    return InstancePlan(model, using, cells)


setting_changed.connect(lambda **kwargs: _compile.cache_clear(), weak=False)
