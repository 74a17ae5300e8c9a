"""ORM expressions that mean the same on both databases: JSON paths, patterns and row sizes."""

from __future__ import annotations

import datetime
import json
import re
import string
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import accumulate
from typing import Any
from uuid import UUID

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace.crypto import digest
from django_fieldspace.declarations import AnyField
from django_fieldspace.models import garbage
from django_fieldspace.query.attributes import Target

# ORM expressions for JSON paths and patterns that mean the same on both databases.


class JSONNumberField(models.Field):
    """Passes a number through as the database gives it: a float would round a large integer."""


ELEMENTS = (
    "jsonb_array_elements(CASE WHEN jsonb_typeof({node}) = 'array' THEN {node} ELSE '[]' END)"
)
WANTED = "jsonb_array_elements({operand})"

#: PostgreSQL's LIKE takes the text's length times the longest part's, and no timeout interrupts
#: it. Past this length we use a regular expression, which is slower to prepare.
LONGEST_LIKE = 24
PUNCTUATION = re.compile(f"[{re.escape(string.punctuation)}]")

#: Each question about the value at a path: its type, and how PostgreSQL asks it.
JSON_PARTS: dict[str, tuple[type[AnyField], str]] = {
    "exists": (models.BooleanField, "{node} IS NOT NULL"),
    "rank": (
        models.IntegerField,
        "array_position(ARRAY['string', 'number', 'boolean', 'array', 'object'],"
        " jsonb_typeof({node}))",
    ),
    "text": (
        models.TextField,
        "CASE WHEN jsonb_typeof({node}) = 'string' THEN {node} #>> ARRAY[]::text[] END"
        ' COLLATE "C"',
    ),
    "number": (
        JSONNumberField,
        "CASE WHEN jsonb_typeof({node}) = 'number' THEN {node}::numeric END",
    ),
    "truth": (
        models.BooleanField,
        "CASE WHEN jsonb_typeof({node}) = 'boolean' THEN {node}::boolean END",
    ),
    "among": (models.BooleanField, f"coalesce({{node}} IN (SELECT {WANTED}), false)"),
    "has_any": (models.BooleanField, f"EXISTS (SELECT {WANTED} INTERSECT SELECT {ELEMENTS})"),
    "has_all": (
        models.BooleanField,
        "coalesce(jsonb_typeof({node}) = 'array', false)"
        f" AND NOT EXISTS (SELECT {WANTED} EXCEPT SELECT {ELEMENTS})",
    ),
}


class JSONPart(models.Func):
    """One of ``JSON_PARTS`` at a target's path. ``values`` is what the last three compare with."""

    def __init__(self, target: Target, part: str, values: Sequence[Any] | None = None) -> None:
        field_class, _ = JSON_PARTS[part]
        super().__init__(models.F(target.attribute.lookup), output_field=field_class())
        self.path = target.path
        self.part = part
        self.operand = None if values is None else json.dumps(list(values))

    @property
    def identity(self) -> tuple[Any, ...]:
        return (type(self), *self.get_source_expressions(), self.path, self.part, self.operand)

    def as_sqlite(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> Any:
        column, params = compiler.compile(self.get_source_expressions()[0])
        arguments = (json.dumps(self.path), self.part, self.operand)
        return f"fieldspace_json(CAST({column} AS blob), %s, %s, %s)", (*params, *arguments)

    def as_postgresql(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> Any:
        column, column_params = compiler.compile(self.get_source_expressions()[0])
        _, template = JSON_PARTS[self.part]
        sql = template.format(node=f"(to_jsonb({column}) #> %s::text[])", operand="%s::jsonb")
        params: list[Any] = []
        for _, name, _, _ in string.Formatter().parse(template):
            if name == "node":
                params += [*column_params, list(self.path)]
            elif name == "operand":
                params.append(self.operand)
        return f"({sql})", tuple(params)


class Like(models.Func):
    """Whether text is these parts with anything between them, whatever the case."""

    output_field = models.BooleanField()

    def __init__(self, text: Any, parts: Sequence[str]) -> None:
        super().__init__(text)
        self.parts = tuple(parts)

    @property
    def identity(self) -> tuple[Any, ...]:
        return (type(self), *self.get_source_expressions(), self.parts)

    def as_sqlite(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> Any:
        text, params = compiler.compile(self.get_source_expressions()[0])
        return f"fieldspace_like(CAST({text} AS blob), %s)", (*params, json.dumps(self.parts))

    def as_postgresql(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> Any:
        text, params = compiler.compile(self.get_source_expressions()[0])
        escaped = [PUNCTUATION.sub(r"\\\g<0>", part) for part in self.parts]
        if max(map(len, self.parts)) <= LONGEST_LIKE:
            operator = "LIKE"
            pattern = "%".join(escaped)
        else:
            operator = "~"
            pattern = "^" + ".*".join(escaped) + "$"
        lower = 'lower({}::text COLLATE "default")'
        return f"({lower.format(text)} {operator} {lower.format('%s')})", (*params, pattern)


# Asks the database how large rows are, before any is loaded.

#: Text of up to this many characters cannot make a page large.
SHORT_TEXT = 1000
HEAVY_BYTES = 16 * 1024 * 1024
UNBOUNDED_TYPES = ("TextField", "JSONField", "BinaryField", "ArrayField", "HStoreField")

# None of these reads a large value, unless it is a compressed document.
BYTES = {
    "sqlite": "length(CAST({0} AS blob))",
    "text": "octet_length({0})",
    "document": "CASE WHEN pg_column_compression({0}) IS NULL THEN pg_column_size({0})"
    " ELSE octet_length({0}::text) END",
}


def can_be_large(field: AnyField) -> bool:
    if isinstance(field, models.CharField):
        return field.max_length is None or field.max_length > SHORT_TEXT
    return field.get_internal_type() in UNBOUNDED_TYPES


def size_sql(columns: Iterable[tuple[AnyField, str]], vendor: str) -> str:
    """The bytes that these columns of a row hold. Each field comes with its name in SQL."""
    terms = []
    for field, column in columns:
        kind = "text" if isinstance(field, models.CharField | models.TextField) else "document"
        template = BYTES["sqlite" if vendor == "sqlite" else kind]
        terms.append(f"coalesce({template.format(column)}, 0)")
    return " + ".join(terms)


class RowSize(models.Func):
    output_field = models.BigIntegerField()

    def __init__(self, fields: Sequence[AnyField]) -> None:
        super().__init__(*(models.F(field.attname) for field in fields))
        self.measured = fields

    def as_sql(  # type: ignore[override]
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> tuple[str, tuple[Any, ...]]:
        columns = [compiler.compile(column)[0] for column in self.get_source_expressions()]
        return size_sql(zip(self.measured, columns, strict=True), connection.vendor), ()


def loaded_large_fields(rows: models.QuerySet[Any]) -> list[AnyField]:
    names, are_deferred = rows.query.deferred_loading
    large = filter(can_be_large, rows.model._meta.fields)
    return [field for field in large if (field.name in names) != are_deferred]


def sizes_of(rows: models.QuerySet[Any], fields: Sequence[AnyField], window: slice) -> list[int]:
    """For a slice of a queryset, in its order, that is about to be loaded."""
    sized = rows.annotate(sync_size=RowSize(fields)).values_list("pk", "sync_size")
    measured = [size for _, size in sized.prefetch_related(None)[window]]
    if sum(measured) > HEAVY_BYTES:
        garbage.collect()
    return measured


def rows_that_fit(rows: models.QuerySet[Any], count: int, most_bytes: int) -> int:
    """How many of an ordered queryset's first rows may be loaded. ``count`` if they all may."""
    fields = loaded_large_fields(rows)
    if not fields:
        return count
    return how_many_fit(sizes_of(rows, fields, slice(count)), most_bytes) or count


def how_many_fit(sizes: Iterable[int], most_bytes: int) -> int | None:
    """At least one. None if they all do."""
    for count, total in enumerate(accumulate(sizes)):
        if total > most_bytes and count:
            return count
    return None


# Tells whether two SQL statements are the same, values included.

TIMES = (datetime.date, datetime.time, datetime.timedelta)
PLAIN_VALUES = (str, int, float, type(None), Decimal, UUID, *TIMES)


def statement_key(sql: str, values: Sequence[Any]) -> str | None:
    """Equal only for equal statements.

    None if a value is in a driver's wrapper, whose repr is cut short.
    """
    if not all(map(_is_plain, values)):
        return None
    return digest(repr((sql, values)), 32)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, PLAIN_VALUES)
