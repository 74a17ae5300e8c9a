"""Loads rows whose stored values Django cannot read, with a fallback in each one's place."""

from __future__ import annotations

import datetime
import re
import sqlite3
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeVar

from django.conf import settings
from django.db import DataError, OperationalError, connections, models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace import compat
from django_fieldspace.backends.sql import sqlstate
from django_fieldspace.declarations import AnyField, id_field, value_field

# A column's value exactly as the database holds it, for one that Django cannot read faithfully.

#: What a driver, or one of Django's converters, raises for a value that it cannot read.
CONVERSION_ERRORS = (ValueError, TypeError, AttributeError, ArithmeticError, RecursionError)
#: Stands for such a value.
FAILED: Any = object()

# Each gives "<kind>:<content>", or null.
SPELLINGS = {
    "postgresql": "'literal:' || CAST({0} AS text)",
    "sqlite": """typeof({0}) || ':' || CASE typeof({0})
        WHEN 'null' THEN NULL WHEN 'integer' THEN {0}
        WHEN 'real' THEN quote({0}) ELSE hex({0}) END""",
}
CAST_BACK = """
SELECT CAST(content AS {type}) FROM unnest(CAST(%s AS text[])) WITH ORDINALITY AS held (content, n)
ORDER BY n"""


class StoredValue(models.Expression):
    """Compares with its column as the value that it was read from does."""

    def __init__(self, spelling: str) -> None:
        super().__init__(models.TextField())
        self.spelling = spelling
        self.kind, _, self._content = spelling.partition(":")

    @property
    def content(self) -> str | bytes | int | float:
        """SQLite's text is bytes here, since it need not be UTF-8."""
        if self.kind == "literal":
            return self._content
        if self.kind == "integer":
            return int(self._content)
        if self.kind == "real":
            return float(self._content)
        return bytes.fromhex(self._content)

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> Any:
        sql = "CAST(%s AS text)" if self.kind == "text" else "%s"
        return sql, [self.content]


def spelling_of(field: AnyField, connection: BaseDatabaseWrapper) -> models.Func:
    """Selects the text from which a ``StoredValue`` is made."""
    template = SPELLINGS[connection.vendor].format("%(expressions)s")
    return models.Func(field.attname, template=template, output_field=models.TextField())


def is_reading_error(error: Exception) -> bool:
    """Whether a statement may have run well, and only a value in its result be at fault."""
    if isinstance(error, OperationalError):
        return str(error).startswith("Could not decode")
    if isinstance(error, DataError):
        return sqlstate(error) is None
    return isinstance(error, CONVERSION_ERRORS)


def from_driver(
    field: AnyField, stored: Sequence[StoredValue], connection: BaseDatabaseWrapper
) -> list[Any]:
    """What the driver would give for each of a column's values, or ``FAILED``."""
    column_type = str(field.db_type(connection))
    if connection.vendor == "postgresql":
        return _cast_back([str(value.content) for value in stored], column_type, connection)
    return [_from_sqlite(value, column_type) for value in stored]


def _cast_back(texts: list[str], column_type: str, connection: BaseDatabaseWrapper) -> list[Any]:
    """One bad value fails a whole fetch, so the list is halved until that value is alone."""
    try:
        with connection.cursor() as cursor:
            cursor.execute(CAST_BACK.format(type=column_type), [texts])
            return [value for (value,) in cursor.fetchall()]
    except Exception as error:
        if not is_reading_error(error):
            raise
    if len(texts) == 1:
        return [FAILED]
    half = len(texts) // 2
    first = _cast_back(texts[:half], column_type, connection)
    return first + _cast_back(texts[half:], column_type, connection)


def _from_sqlite(stored: StoredValue, column_type: str) -> Any:
    content = stored.content
    converter = sqlite3.converters.get(column_type.upper())
    try:
        if converter:
            return converter(content if isinstance(content, bytes) else str(content).encode())
        if isinstance(content, bytes) and stored.kind == "text":
            return content.decode()
    except CONVERSION_ERRORS:
        return FAILED
    return content


# Which stored values are odd, and what stands in for them on an instance and in its record.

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


# Loads rows whose stored values Django cannot read, so that one of them never stops a feed.

ModelT = TypeVar("ModelT", bound=models.Model)


def tolerant(rows: models.QuerySet[ModelT]) -> models.QuerySet[ModelT]:
    """The same rows, with a stand-in for each value that cannot be read."""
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
        return _load_with_stand_ins(rows, connection) if instances is None else instances

    def _load_if_ordinary(
        self, rows: models.QuerySet[Any], connection: BaseDatabaseWrapper
    ) -> list[Any] | None:
        spelled = {f"sync_stored_{field.attname}": field for field in _spelled(rows, connection)}
        if spelled:
            spellings = {name: spelling_of(field, connection) for name, field in spelled.items()}
            rows = rows.annotate(**spellings)
        instances = self.load_as_django(rows)
        for instance in instances:
            held = vars(instance)
            for name, field in spelled.items():
                spelling = held.pop(name)
                if field.attname not in held:
                    continue
                value = held[field.attname]
                if not is_spelled_by_django(field, value, spelling, connection):
                    return None
        return instances if are_ordinary_rows(instances, connection) else None


def are_ordinary_rows(instances: Sequence[models.Model], connection: BaseDatabaseWrapper) -> bool:
    """For instances of one model, which Django has loaded."""
    if not instances:
        return True
    for field in instances[0]._meta.concrete_fields:
        values = (vars(instance).get(field.attname) for instance in instances)
        if not field.primary_key and not are_ordinary(field, values, connection):
            return False
    return True


def _spelled(rows: models.QuerySet[Any], connection: BaseDatabaseWrapper) -> list[AnyField]:
    """The columns whose stored spelling SQLite must show too.

    A malformed date is read as None without an error, and a page ends at the value as it is stored.
    """
    if connection.vendor != "sqlite" or rows.query.combinator:
        return []
    sorted_by = [getattr(item, "expression", None) for item in rows.query.order_by]
    fields = []
    for field in rows.model._meta.concrete_fields:
        is_key = bool(sorted_by) and models.F(field.attname) in sorted_by
        kinds = SPELLED if is_key else TIMES
        if isinstance(kind_of(field), kinds) and not field.primary_key:
            fields.append(field)
    return fields


def _load_with_stand_ins(rows: models.QuerySet[Any], connection: BaseDatabaseWrapper) -> list[Any]:
    fields = rows.model._meta.concrete_fields
    doubtful = [field for field in fields if can_be_odd(field, connection)]
    computed = [*rows.query.extra_select, *rows.query.annotation_select]
    names = [*(field.attname for field in fields if field not in doubtful), *computed]
    spellings = [spelling_of(field, connection) for field in doubtful]
    found = list(rows.prefetch_related(None).values_list(*names, *spellings))
    columns = {name: [row[index] for row in found] for index, name in enumerate(names)}
    for index, field in enumerate(doubtful, len(names)):
        columns[field.attname] = _read_column(field, [row[index] for row in found], connection)
    instances = []
    for values in zip(*columns.values(), strict=True):
        instances.append(_instance(rows, dict(zip(columns, values, strict=True)), computed))
    return instances


def _read_column(
    field: AnyField, spellings: list[str | None], connection: BaseDatabaseWrapper
) -> list[Any]:
    stored = [StoredValue(spelling) for spelling in set(spellings) if spelling is not None]
    driven = from_driver(field, stored, connection)
    by_spelling = {item.spelling: (value, item) for item, value in zip(stored, driven, strict=True)}
    return [
        None if spelling is None else read(field, *by_spelling[spelling], connection)
        for spelling in spellings
    ]


def _instance(rows: models.QuerySet[Any], values: dict[str, Any], computed: list[str]) -> Any:
    odd = {name: value for name, value in values.items() if isinstance(value, StandIn)}
    values |= {name: stand_in.value for name, stand_in in odd.items()}
    names = [field.attname for field in rows.model._meta.concrete_fields]
    instance = rows.model.from_db(rows.db, names, [values[name] for name in names])
    for name in computed:
        setattr(instance, name, values[name])
    if odd:
        vars(instance)[ATTRIBUTE] = odd
    return instance
