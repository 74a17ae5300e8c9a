"""Asks the database how large rows are, before any is loaded."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace import garbage
from django_fieldspace.declarations import AnyField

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
