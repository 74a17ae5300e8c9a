"""Loads rows whose stored values Django cannot read, so that one of them never stops a feed.

Such a value is *odd*, and a fallback takes its place.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeVar

from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import connections, models
from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace import compat
from django_fieldspace.backends import features_for, operations_for
from django_fieldspace.backends.operations import CONVERSION_ERRORS, FAILED, StoredValue
from django_fieldspace.backends.operations import is_reading_error as is_reading_error
from django_fieldspace.declarations import AnyField, id_field, value_field

#: Where an instance keeps its ``Fallback`` objects, by attribute name.
ATTRIBUTE = "_fieldspace_fallbacks"

EDGE_YEARS = (datetime.MINYEAR, datetime.MAXYEAR)
TEXT = (models.CharField, models.TextField)
TIMES = (models.DateField, models.TimeField)
#: SQLite has no type for these. It sorts them by the text or number that some program wrote.
UNTYPED = (*TIMES, models.BooleanField, models.UUIDField, models.DecimalField)
#: What SQLite must give for a field, though it lets any column hold anything.
STORAGE: tuple[tuple[Any, set[type]], ...] = (
    (models.IntegerField, {int}),
    (models.FloatField, {int, float}),
    (TEXT, {str}),
)

ModelT = TypeVar("ModelT", bound=models.Model)


class EdgeTime(datetime.datetime):
    """A time so near the end of the calendar that some zones have no date for it."""

    def astimezone(self, tz: datetime.tzinfo | None = None) -> EdgeTime:
        try:
            return super().astimezone(tz)
        except OverflowError:
            return self


@dataclass(frozen=True)
class Fallback:
    """What an instance and its record show in the place of an odd stored value."""

    value: Any
    stored: StoredValue


def kind_of(field: AnyField) -> AnyField | None:
    """Return the field that decides a column's values, or None if the project's code reads it."""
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
    return operations_for(connection).can_hold_unreadable(field)


def are_ordinary(field: AnyField, values: Iterable[Any], connection: BaseDatabaseWrapper) -> bool:
    """Whether a column's values, as the driver or Django gives them, can be used as they are."""
    kind = kind_of(field)
    if isinstance(kind, models.DateField):
        return not any(value.year in EDGE_YEARS for value in values if value)
    if isinstance(kind, models.DecimalField):
        return all(value.is_finite() for value in values if isinstance(value, Decimal))
    if features_for(connection).has_loose_types:
        for fields, types in STORAGE:
            if isinstance(kind, fields):
                return set(map(type, values)) <= types | {type(None)}
    return True


def has_several_forms(field: AnyField, connection: BaseDatabaseWrapper) -> bool:
    """Whether the column can hold one value in several forms, which sort differently."""
    return isinstance(kind_of(field), UNTYPED) and features_for(connection).has_loose_types


def is_stored_as_django_would(
    field: AnyField, value: Any, raw: str | None, connection: BaseDatabaseWrapper
) -> bool:
    """Whether saving a value that was read would store the same. On SQLite it need not."""
    if raw is None or not has_several_forms(field, connection):
        return True
    try:
        saved = field.get_db_prep_value(value, connection)
    except (OverflowError, ValidationError):  # Django 6 reads a decimal's "NaN", and saves none.
        return False
    if isinstance(saved, str):
        saved = saved.encode()
    if isinstance(saved, Decimal):
        saved = float(saved)
    return bool(saved == StoredValue(raw).content)


def read(field: AnyField, value: Any, stored: StoredValue, connection: BaseDatabaseWrapper) -> Any:
    """Return what Django makes of a driver's value, or a ``Fallback``."""
    value = _converted(field, value, connection)
    if value is FAILED or not are_ordinary(field, [value], connection):
        return Fallback(_nearest(field, value, stored, connection), stored)
    if not is_stored_as_django_would(field, value, stored.raw, connection):
        return Fallback(value, stored)
    return value


def converter_of(field: AnyField, connection: BaseDatabaseWrapper) -> Callable[[Any], Any] | None:
    """Return the function that Django would apply to the driver's value, if there is any."""
    column = field.get_col(field.model._meta.db_table)
    steps = connection.ops.get_db_converters(column) + column.get_db_converters(connection)

    def convert(value: Any) -> Any:
        for step in steps:  # They read the connection's settings, and run no query.
            value = step(value, column, connection)
        return value

    return convert if steps else None


def _converted(field: AnyField, value: Any, connection: BaseDatabaseWrapper) -> Any:
    if value is FAILED:
        return value
    convert = converter_of(field, connection)
    try:
        return convert(value) if convert else value
    except CONVERSION_ERRORS:
        return FAILED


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
    """Return the nearest that Python has to a date or time that is beyond its range."""
    if isinstance(kind, models.TimeField):
        return datetime.time.max
    is_early = literal == "-infinity" or literal.endswith("BC")
    end = datetime.datetime.min if is_early else datetime.datetime.max
    if not isinstance(kind, models.DateTimeField):
        return end.date()
    return end.replace(tzinfo=connection.timezone) if settings.USE_TZ else end


def sort_value(row: Any, name: str) -> Any:
    """Return what the database sorts an instance by. ``name`` is a column or an annotation."""
    fallback = vars(row).get(ATTRIBUTE, {}).get(name)
    return fallback.stored if fallback else getattr(row, name)


def release(row: models.Model, names: Collection[str]) -> bool:
    """Let ``save()`` write these fields, whatever they hold. Return whether one had a fallback."""
    fallbacks = vars(row).get(ATTRIBUTE, {})
    if not fallbacks:
        return False
    named = [field.attname for field in row._meta.fields if {field.name, field.attname} & {*names}]
    released = [fallbacks.pop(name) for name in named if name in fallbacks]
    return bool(released)


def fields_to_save(row: models.Model) -> frozenset[str] | None:
    """Return the fields to save, or None for all. An unedited fallback must not be stored."""
    held = vars(row)
    fallbacks = held.get(ATTRIBUTE, {})
    if not fallbacks or row.pk is None:
        return None
    names = set()
    for field in row._meta.concrete_fields:
        fallback = fallbacks.get(field.attname)
        is_kept = fallback is not None and held.get(field.attname) is fallback.value
        if getattr(field, "auto_now", False) or not (is_kept or field.primary_key):
            names.add(field.attname)
    return frozenset(names)


# Loading


def tolerant(rows: models.QuerySet[ModelT]) -> models.QuerySet[ModelT]:
    """Return the same rows, with a fallback for each value that cannot be read."""
    return TolerantLoader.attach(rows)


class TolerantLoader(compat.Loader):
    """Lets Django load the rows, and reads them again only if one turns out to be odd."""

    def load(self, rows: models.QuerySet[Any]) -> list[Any]:
        connection = connections[rows.db]
        try:
            instances = self._load_if_ordinary(rows, connection)
        except Exception as error:
            if not is_reading_error(error):
                raise
            instances = None
        return _load_with_fallbacks(rows, connection) if instances is None else instances

    def _load_if_ordinary(
        self, rows: models.QuerySet[Any], connection: BaseDatabaseWrapper
    ) -> list[Any] | None:
        checked = {
            f"sync_stored_{field.attname}": field
            for field in _fields_to_check_raw(rows, connection)
        }
        if checked:
            raws = {name: _select_raw(field, connection) for name, field in checked.items()}
            rows = rows.annotate(**raws)
        instances = self.load_as_django(rows)
        for instance in instances:
            held = vars(instance)
            for name, field in checked.items():
                raw = held.pop(name)
                if field.attname not in held:
                    continue
                value = held[field.attname]
                if not is_stored_as_django_would(field, value, raw, connection):
                    return None
        return instances if are_ordinary_rows(instances, connection) else None


def are_ordinary_rows(instances: Sequence[models.Model], connection: BaseDatabaseWrapper) -> bool:
    """Whether all the values of some loaded instances of one model can be used as they are."""
    if not instances:
        return True
    for field in instances[0]._meta.concrete_fields:
        values = (vars(instance).get(field.attname) for instance in instances)
        if not field.primary_key and not are_ordinary(field, values, connection):
            return False
    return True


def _fields_to_check_raw(
    rows: models.QuerySet[Any], connection: BaseDatabaseWrapper
) -> list[AnyField]:
    """Return the columns whose raw stored form must be selected too.

    A malformed date is read as None without an error, and a page ends at the value as it is stored.
    """
    if not features_for(connection).has_loose_types or rows.query.combinator:
        return []
    sorted_by = [getattr(item, "expression", None) for item in rows.query.order_by]
    fields = []
    for field in rows.model._meta.concrete_fields:
        is_key = bool(sorted_by) and models.F(field.attname) in sorted_by
        kinds = UNTYPED if is_key else TIMES
        if isinstance(kind_of(field), kinds) and not field.primary_key:
            fields.append(field)
    return fields


def _load_with_fallbacks(rows: models.QuerySet[Any], connection: BaseDatabaseWrapper) -> list[Any]:
    fields = rows.model._meta.concrete_fields
    doubtful = [field for field in fields if can_be_odd(field, connection)]
    computed = [*rows.query.extra_select, *rows.query.annotation_select]
    names = [*(field.attname for field in fields if field not in doubtful), *computed]
    raws = [_select_raw(field, connection) for field in doubtful]
    found = list(rows.prefetch_related(None).values_list(*names, *raws))
    columns = {name: [row[index] for row in found] for index, name in enumerate(names)}
    for index, field in enumerate(doubtful, len(names)):
        columns[field.attname] = _read_column(field, [row[index] for row in found], connection)
    instances = []
    for values in zip(*columns.values(), strict=True):
        instances.append(_instance(rows, dict(zip(columns, values, strict=True)), computed))
    return instances


def _read_column(
    field: AnyField, raws: list[str | None], connection: BaseDatabaseWrapper
) -> list[Any]:
    stored = [StoredValue(raw) for raw in set(raws) if raw is not None]
    driven = operations_for(connection).driver_values(field, stored)
    by_raw = {item.raw: (value, item) for item, value in zip(stored, driven, strict=True)}
    return [None if raw is None else read(field, *by_raw[raw], connection) for raw in raws]


def _instance(rows: models.QuerySet[Any], values: dict[str, Any], computed: list[str]) -> Any:
    odd = {name: value for name, value in values.items() if isinstance(value, Fallback)}
    values |= {name: fallback.value for name, fallback in odd.items()}
    names = [field.attname for field in rows.model._meta.concrete_fields]
    instance = rows.model.from_db(rows.db, names, [values[name] for name in names])
    for name in computed:
        setattr(instance, name, values[name])
    if odd:
        vars(instance)[ATTRIBUTE] = odd
    return instance


def _select_raw(field: AnyField, connection: BaseDatabaseWrapper) -> models.Func:
    """Return the expression that selects a column as the ``raw`` of a ``StoredValue``."""
    template = operations_for(connection).raw_value_sql.format("%(expressions)s")
    return models.Func(field.attname, template=template, output_field=models.TextField())
