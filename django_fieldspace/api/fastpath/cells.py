"""How a plan gets one field of a record out of the database, exactly as DRF would show it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from django.db import connections, models

from django_fieldspace.api.fastpath import converting, printing
from django_fieldspace.api.fastpath.converting import ConvertAll
from django_fieldspace.api.fastpath.following import reading_of
from django_fieldspace.api.fastpath.loading import Column, column_of, is_time_in_utc, qualified
from django_fieldspace.api.fastpath.printing import TEXT, WHOLE
from django_fieldspace.api.fastpath.readings import Reading, Relation, ToOne, Value
from django_fieldspace.declarations import AnyField, value_field
from django_fieldspace.quoting import quote


@dataclass(frozen=True)
class Cell:
    column: Column
    #: From the driver's values to those that records show.
    convert: ConvertAll
    #: The SQL with which PostgreSQL can print the same as JSON text, if it can.
    printed: str | None = None
    #: Those that it follows from the column.
    relations: tuple[Relation, ...] = ()


def id_cell(field: AnyField, using: str) -> Cell:
    kind = type(value_field(field))
    printed = None
    if kind in TEXT:
        printed = printing.ESCAPED.format(qualified(field))
    elif kind in (*WHOLE, models.UUIDField):
        printed = printing.QUOTED.format(qualified(field))
    as_text = converting.as_text
    if kind is models.UUIDField and connections[using].vendor == "sqlite":
        as_text = converting.uuids_as_text
    column = column_of(field, using)
    return Cell(column, functools.partial(as_text, column.read), printed)


def stamp_cell(field: AnyField, using: str) -> Cell:
    column = column_of(field, using)
    return Cell(column, column.read, printing.BARE.format(column.sql))


def cell_of(model: type[models.Model], shown: Any, using: str) -> Cell | None:
    """None unless the serializer field shows one column, or what one column leads to."""
    reading = reading_of(model, shown, shown.source_attrs)
    if not isinstance(reading, Value | Relation):
        return None
    [field] = reading.needs()
    column = column_of(field, using)
    convert: ConvertAll = functools.partial(_shown, reading, column)
    if connections[using].vendor == "sqlite" and is_time_in_utc(field, using):
        convert = functools.partial(converting.stored_times_as_text, shown, convert)
    return Cell(column, convert, _printed(reading, qualified(field)), tuple(reading.relations()))


def _shown(reading: Reading, column: Column, values: Sequence[Any]) -> Sequence[Any]:
    return reading.values({column.field: column.read(values)}, column.using)


def _printed(reading: Reading, column: str) -> str | None:
    if isinstance(reading, Value):
        template = printing.template_for(reading.shown, reading.field)
        return template and template.format(column)
    if isinstance(reading, ToOne) and isinstance(reading.inner, Value) and not reading.can_skip:
        return _printed_from_afar(reading.key, reading.inner, column)
    return None


def _printed_from_afar(key: Any, inner: Value, column: str) -> str | None:
    """One column of the row that a foreign key points at."""
    table = key.target_field.model._meta.db_table
    if inner.field.model._meta.db_table != table:
        return None
    value = _printed(inner, f"sync_far.{_escaped(inner.field.column)}")
    match = f"sync_far.{_escaped(key.target_field.column)} = {column}"
    return value and f"(SELECT {value} FROM {_escaped(table)} AS sync_far WHERE {match})"


def _escaped(name: Any) -> str:
    return quote(name).replace("%", "%%")
