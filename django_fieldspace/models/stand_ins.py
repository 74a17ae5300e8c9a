"""Which stored values are odd, and what stands in for them on an instance and in its record."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from django.conf import settings
from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace.declarations import AnyField, id_field, value_field
from django_fieldspace.models.stored import CONVERSION_ERRORS, FAILED, StoredValue

#: Where an instance keeps its ``StandIn`` objects, by attribute name.
ATTRIBUTE = "_fieldspace_stand_ins"

EDGE_YEARS = (datetime.MINYEAR, datetime.MAXYEAR)
TEXT = (models.CharField, models.TextField)
TIMES = (models.DateField, models.TimeField)
#: SQLite has no type for these. It sorts them by the text or number that some program wrote.
SPELLED = (*TIMES, models.BooleanField, models.UUIDField, models.DecimalField)
#: PostgreSQL's types that hold more than Python's do, alone or in an array.
WIDER_TYPES = re.compile("date|time|interval|range|numeric|json")
#: What SQLite must give for a field, though it lets any column hold anything.
STORAGE: tuple[tuple[Any, set[type]], ...] = (
    (models.IntegerField, {int}),
    (models.FloatField, {int, float}),
    (TEXT, {str}),
)


class EdgeTime(datetime.datetime):
    """A time so near the end of the calendar that some zones have no date for it."""

    def astimezone(self, tz: datetime.tzinfo | None = None) -> EdgeTime:
        try:
            return super().astimezone(tz)
        except OverflowError:
            return self


@dataclass(frozen=True)
class StandIn:
    value: Any
    stored: StoredValue


def kind_of(field: AnyField) -> AnyField | None:
    """The field that decides a column's values. None if the project's own code reads them."""
    if isinstance(field, models.GeneratedField) and field.output_field:
        field = field.output_field
    kind = value_field(field)
    has_own_reader = hasattr(kind, "from_db_value") and not isinstance(kind, models.JSONField)
    return None if has_own_reader else kind


def can_be_odd(field: AnyField, connection: BaseDatabaseWrapper) -> bool:
    if field.primary_key or hasattr(field, "sync_role") or kind_of(field) is None:
        return False
    if field is id_field(field.model):  # No other id can stand in for one.
        return False
    return connection.vendor == "sqlite" or bool(WIDER_TYPES.search(str(field.db_type(connection))))


def are_ordinary(field: AnyField, values: Iterable[Any], connection: BaseDatabaseWrapper) -> bool:
    """Whether a column's values, as the driver or Django gives them, can be used as they are."""
    kind = kind_of(field)
    if isinstance(kind, models.DateField):
        return not any(value.year in EDGE_YEARS for value in values if value)
    if isinstance(kind, models.DecimalField):
        return all(value.is_finite() for value in values if isinstance(value, Decimal))
    if connection.vendor == "sqlite":
        for fields, types in STORAGE:
            if isinstance(kind, fields):
                return set(map(type, values)) <= types | {type(None)}
    return True


def is_spelled_by_django(
    field: AnyField, value: Any, spelling: str | None, connection: BaseDatabaseWrapper
) -> bool:
    """Whether saving a value that was read would store the same. On SQLite it need not."""
    if spelling is None or connection.vendor != "sqlite" or not isinstance(kind_of(field), SPELLED):
        return True
    try:
        saved = field.get_db_prep_value(value, connection)
    except OverflowError:
        return False
    if isinstance(saved, str):
        saved = saved.encode()
    if isinstance(saved, Decimal):
        saved = float(saved)
    return bool(saved == StoredValue(spelling).content)


def read(field: AnyField, value: Any, stored: StoredValue, connection: BaseDatabaseWrapper) -> Any:
    """What Django makes of a driver's value, or a ``StandIn``."""
    value = _converted(field, value, connection)
    if value is FAILED or not are_ordinary(field, [value], connection):
        return StandIn(_nearest(field, value, stored, connection), stored)
    if not is_spelled_by_django(field, value, stored.spelling, connection):
        return StandIn(value, stored)
    return value


def _converted(field: AnyField, value: Any, connection: BaseDatabaseWrapper) -> Any:
    if value is FAILED:
        return value
    column = field.get_col(field.model._meta.db_table)
    try:
        for step in connection.ops.get_db_converters(column) + column.get_db_converters(connection):
            value = step(value, column, connection)
    except CONVERSION_ERRORS:
        return FAILED
    return value


def _nearest(
    field: AnyField, value: Any, stored: StoredValue, connection: BaseDatabaseWrapper
) -> Any:
    kind = kind_of(field)
    content = stored.content
    if isinstance(kind, TEXT) and isinstance(content, bytes):
        return content.decode(errors="replace")
    if not isinstance(kind, TIMES):
        return None
    if value is FAILED and isinstance(content, str):
        value = _end_of_range(kind, content, connection)
    if isinstance(value, datetime.datetime):
        return EdgeTime.combine(value.date(), value.timetz())
    return None if value is FAILED else value


def _end_of_range(kind: AnyField, literal: str, connection: BaseDatabaseWrapper) -> Any:
    """For a date or time of PostgreSQL's that is beyond Python's."""
    if isinstance(kind, models.TimeField):
        return datetime.time.max
    is_early = literal == "-infinity" or literal.endswith("BC")
    end = datetime.datetime.min if is_early else datetime.datetime.max
    if not isinstance(kind, models.DateTimeField):
        return end.date()
    return end.replace(tzinfo=connection.timezone) if settings.USE_TZ else end


def sort_value(row: Any, name: str) -> Any:
    """What the database sorts an instance by, where ``name`` is a column or an annotation."""
    stand_in = vars(row).get(ATTRIBUTE, {}).get(name)
    return stand_in.stored if stand_in else getattr(row, name)


def release(row: models.Model, names: Collection[str]) -> bool:
    """Let ``save()`` write these fields, whatever they hold. Return whether one had a stand-in."""
    stand_ins = vars(row).get(ATTRIBUTE, {})
    if not stand_ins:
        return False
    named = [field.attname for field in row._meta.fields if {field.name, field.attname} & {*names}]
    released = [stand_ins.pop(name) for name in named if name in stand_ins]
    return bool(released)


def fields_to_save(row: models.Model) -> frozenset[str] | None:
    """None for all. A stand-in that was left as it is must not replace what is stored."""
    held = vars(row)
    stand_ins = held.get(ATTRIBUTE, {})
    if not stand_ins or row.pk is None:
        return None
    names = set()
    for field in row._meta.concrete_fields:
        stand_in = stand_ins.get(field.attname)
        is_kept = stand_in is not None and held.get(field.attname) is stand_in.value
        if getattr(field, "auto_now", False) or not (is_kept or field.primary_key):
            names.add(field.attname)
    return frozenset(names)
