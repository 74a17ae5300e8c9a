"""ORM expressions that mean the same on both databases: JSON paths, patterns and row sizes."""

from __future__ import annotations

import datetime
import json
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import accumulate
from typing import Any
from uuid import UUID

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace.backends import operations_for
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import AnyField
from django_fieldspace.models import garbage
from django_fieldspace.query.attributes import Target

#: Text of up to this many characters cannot make a page large.
SHORT_TEXT = 1000
HEAVY_BYTES = 16 * 1024 * 1024
UNBOUNDED_TYPES = ("TextField", "JSONField", "BinaryField", "ArrayField", "HStoreField")

TIMES = (datetime.date, datetime.time, datetime.timedelta)
PLAIN_VALUES = (str, int, float, type(None), Decimal, UUID, *TIMES)


class JSONNumberField(models.Field):
    """Passes a number through as the database gives it: a float would round a large integer."""


#: Each question about the value at a path, and the type of its answer.
JSON_PARTS: dict[str, type[AnyField]] = {
    "exists": models.BooleanField,
    "rank": models.IntegerField,
    "text": models.TextField,
    "number": JSONNumberField,
    "truth": models.BooleanField,
    "among": models.BooleanField,
    "has_any": models.BooleanField,
    "has_all": models.BooleanField,
}


class JSONPart(models.Func):
    """One of ``JSON_PARTS`` at a target's path. ``values`` is what the last three compare with."""

    def __init__(self, target: Target, part: str, values: Sequence[Any] | None = None) -> None:
        super().__init__(models.F(target.attribute.lookup), output_field=JSON_PARTS[part]())
        self.path = target.path
        self.part = part
        self.operand = None if values is None else json.dumps(list(values))

    @property
    def identity(self) -> tuple[Any, ...]:
        return (type(self), *self.get_source_expressions(), self.path, self.part, self.operand)

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any) -> Any:  # type: ignore[override]
        column = compiler.compile(self.get_source_expressions()[0])
        return operations_for(connection).json_part_sql(column, self.path, self.part, self.operand)


class Like(models.Func):
    """Whether text is these parts with anything between them, whatever the case."""

    output_field = models.BooleanField()

    def __init__(self, text: Any, parts: Sequence[str]) -> None:
        super().__init__(text)
        self.parts = tuple(parts)

    @property
    def identity(self) -> tuple[Any, ...]:
        return (type(self), *self.get_source_expressions(), self.parts)

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any) -> Any:  # type: ignore[override]
        text = compiler.compile(self.get_source_expressions()[0])
        return operations_for(connection).like_sql(text, self.parts)


# Sizes of rows, before any is loaded


def can_be_large(field: AnyField) -> bool:
    if isinstance(field, models.CharField):
        return field.max_length is None or field.max_length > SHORT_TEXT
    return field.get_internal_type() in UNBOUNDED_TYPES


def size_sql(columns: Iterable[tuple[AnyField, str]], connection: BaseDatabaseWrapper) -> str:
    """Return SQL for the bytes in these columns of a row. Each field comes with its SQL name."""
    bytes_sql = operations_for(connection).bytes_sql
    return " + ".join(f"coalesce({bytes_sql(field, column)}, 0)" for field, column in columns)


class RowSize(models.Func):
    output_field = models.BigIntegerField()

    def __init__(self, fields: Sequence[AnyField]) -> None:
        super().__init__(*(models.F(field.attname) for field in fields))
        self.measured = fields

    def as_sql(  # type: ignore[override]
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> tuple[str, tuple[Any, ...]]:
        columns = [compiler.compile(column)[0] for column in self.get_source_expressions()]
        return size_sql(zip(self.measured, columns, strict=True), connection), ()


def loaded_large_fields(rows: models.QuerySet[Any]) -> list[AnyField]:
    names, are_deferred = rows.query.deferred_loading
    large = filter(can_be_large, rows.model._meta.fields)
    return [field for field in large if (field.name in names) != are_deferred]


def sizes_of(rows: models.QuerySet[Any], fields: Sequence[AnyField], window: slice) -> list[int]:
    """Return the bytes of each row in a slice of an ordered queryset, before it is loaded."""
    sized = rows.annotate(sync_size=RowSize(fields)).values_list("pk", "sync_size")
    measured = [size for _, size in sized.prefetch_related(None)[window]]
    if sum(measured) > HEAVY_BYTES:
        garbage.collect()
    return measured


def rows_that_fit(rows: models.QuerySet[Any], count: int, most_bytes: int) -> int:
    """Return how many of an ordered queryset's first ``count`` rows may be loaded."""
    fields = loaded_large_fields(rows)
    if not fields:
        return count
    return how_many_fit(sizes_of(rows, fields, slice(count)), most_bytes) or count


def how_many_fit(sizes: Iterable[int], most_bytes: int) -> int | None:
    """Return how many of these sizes fit, and at least one. None if they all do."""
    for count, total in enumerate(accumulate(sizes)):
        if total > most_bytes and count:
            return count
    return None


def statement_key(sql: str, values: Sequence[Any]) -> str | None:
    """Return a digest that is equal only for equal statements, values included.

    None if a value is in a driver's wrapper, whose repr is cut short.
    """
    if not all(map(_is_plain, values)):
        return None
    return digest(repr((sql, values)), 32)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, PLAIN_VALUES)
