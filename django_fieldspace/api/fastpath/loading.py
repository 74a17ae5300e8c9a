"""Selects a column, and makes of its values what Django would, a column at a time."""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import orjson
from django.conf import settings
from django.db import connections, models

from django_fieldspace.api.fastpath.converting import Convert, ConvertAll, are_all, each
from django_fieldspace.declarations import AnyField, value_field
from django_fieldspace.models.stand_ins import are_ordinary
from django_fieldspace.quoting import quote

#: Django's loader for PostgreSQL's times with a zone is in Python, and SQLite's for any time.
PLAIN_TIME = {"postgresql": "{0} AT TIME ZONE 'UTC'", "sqlite": "CAST({0} AS text)"}
#: Numbers that orjson does not read as Python does: minus zero, and those of so many digits.
MINUS_ZERO = re.compile(rb"-0(?![.0-9])")
TOO_MANY_DIGITS = 19
DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")


@dataclass(frozen=True)
class Column:
    field: AnyField
    using: str
    sql: str
    convert: ConvertAll | None

    def read(self, values: Sequence[Any]) -> Sequence[Any]:
        """The field's values for the driver's. An odd one raises."""
        if self.convert:
            values = self.convert(values)
        if not are_ordinary(self.field, values, connections[self.using]):
            raise ValueError(f"{self.field} holds an odd value.")
        return values


def column_of(field: AnyField, using: str) -> Column:
    """For a field that is one of Django's own."""
    connection = connections[using]
    name = qualified(field)
    if is_time_in_utc(field, using):
        convert = _parsed_times if connection.vendor == "sqlite" else _in_utc
        return Column(field, using, PLAIN_TIME[connection.vendor].format(name), convert)
    return Column(field, using, name, _converter_of(field, using))


def qualified(field: Any) -> str:
    return f"{quote(field.model._meta.db_table)}.{quote(field.column)}".replace("%", "%%")


def is_time_in_utc(field: AnyField, using: str) -> bool:
    """Whether Django gives the field's values as times in UTC."""
    is_aware = type(field) is models.DateTimeField and settings.USE_TZ
    return is_aware and connections[using].timezone is datetime.UTC


def from_database(field: AnyField, using: str) -> Convert | None:
    """What Django would do to the driver's value."""
    connection = connections[using]
    column = field.get_col(field.model._meta.db_table)
    steps = connection.ops.get_db_converters(column) + column.get_db_converters(connection)

    def convert(value: Any) -> Any:
        for step in steps:  # They read the connection's settings, and run no query.
            value = step(value, column, connection)
        return value

    return convert if steps else None


def _converter_of(field: AnyField, using: str) -> ConvertAll | None:
    convert = from_database(field, using)
    if convert is None:
        return None
    usual = functools.partial(each, convert)
    kind = value_field(field)
    if isinstance(kind, models.JSONField) and kind.decoder is None:
        return functools.partial(_documents, usual)
    if isinstance(kind, models.BooleanField):
        return functools.partial(_booleans, usual)
    return usual


def _documents(usual: ConvertAll, values: Sequence[Any]) -> Sequence[Any]:
    if not are_all(str, values) or _has_unusual_number(" ".join(filter(None, values)).encode()):
        return usual(values)
    try:
        return each(orjson.loads, values)
    except orjson.JSONDecodeError:
        return usual(values)


def _has_unusual_number(text: bytes) -> bool:
    is_long = b"0" * TOO_MANY_DIGITS in text.translate(DIGITS_TO_ZERO)  # A pattern is far slower.
    return is_long or MINUS_ZERO.search(text) is not None


def _booleans(usual: ConvertAll, values: Sequence[Any]) -> Sequence[Any]:
    distinct = list(set(values))
    meanings = dict(zip(distinct, usual(distinct), strict=True))
    return list(map(meanings.__getitem__, values))


def _parsed_times(texts: Sequence[Any]) -> Sequence[Any]:
    return _in_utc(each(datetime.datetime.fromisoformat, texts))


def _in_utc(values: Sequence[Any]) -> Sequence[Any]:
    combine = datetime.datetime.combine  # Several times as fast as replace().
    return [
        value if value is None or value.tzinfo else combine(value, value.time(), datetime.UTC)
        for value in values
    ]
