"""Converts record ids and scopes to the text in the app's tables, and compares them."""

from __future__ import annotations

import json
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.functions import Cast
from django.db.models.lookups import Exact
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace.backends import comparison_of, features_for, operations_for
from django_fieldspace.backends.operations import Comparison
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.declarations import id_field, value_field, with_id

NUMERIC = (models.IntegerField, models.DecimalField, models.FloatField)
EQUAL = """
SELECT asked.value FROM {texts} AS asked WHERE {asked} IN (SELECT {other} FROM {texts} AS other)"""


def compared_as(comparison: Comparison, text: Any) -> models.Func:
    """Return an expression for text that compares as a column with its own collation does."""
    template = comparison.sql("%(expressions)s")
    return models.Func(text, template=template, output_field=models.TextField())


class RecordKey(models.Func):
    """A tombstone's or grant's record id as a value of the model's id field.

    It compares as the key's column does, unless it is ``exact``. To a client, two keys that differ
    in case are two ids, even if the column ignores case.
    """

    def __init__(self, model: type[models.Model], *, exact: bool = False) -> None:
        self.key_field = id_field(model)
        super().__init__("record_id", output_field=value_field(self.key_field).clone())
        self.exact = exact

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any) -> Any:  # type: ignore[override]
        [text] = self.get_source_expressions()
        comparison = comparison_of(self.key_field, connection.alias)
        if comparison is None:
            # Django's cast would round a time, where the column holds this same text.
            is_text = features_for(connection).has_loose_types
            if is_text and not isinstance(self.output_field, NUMERIC):
                return compiler.compile(text)
            return compiler.compile(Cast(text, self.output_field))
        sql, values = compiler.compile(text)
        if comparison.padded_type:
            return f"CAST({sql} AS {comparison.padded_type})", values
        return (sql if self.exact else comparison.sql(sql)), values

    def get_db_converters(self, connection: BaseDatabaseWrapper) -> list[Any]:
        converters = super().get_db_converters(connection)
        field = self.output_field
        if not isinstance(field, models.DecimalField):
            return converters
        # SQLite drops a decimal's trailing zeros, and an id has to read as it does on the row.
        step = Decimal(1).scaleb(-field.decimal_places)
        return [*converters, lambda value, *_: value.quantize(step, context=field.context)]


def holding_outer_id(rows: models.QuerySet[Any]) -> models.QuerySet[Any]:
    """Return the row whose id is that of the outer query's tombstone, which has a ``key``."""
    field = id_field(rows.model)
    rows = rows.filter(with_id(rows.model, models.OuterRef("key")))
    if comparison_of(field, rows.db) is None:
        return rows
    binary = operations_for(rows.db).binary_collation
    spelling = compared_as(Comparison("text", binary), models.F(field.attname))
    return rows.filter(Exact(spelling, models.OuterRef("record_id")))


def equal_to_any(
    comparison: Comparison, using: str, asked: Iterable[str], others: Iterable[str]
) -> set[str]:
    """Return those of ``asked`` that equal one of ``others``. Only the database can tell."""
    tracker = tracker_for(using)
    sql = EQUAL.format(
        texts=operations_for(using).json_texts_sql,
        asked=comparison.sql("asked.value"),
        other=comparison.sql("other.value"),
    )
    lists = [json.dumps(list(texts)) for texts in (asked, others)]
    return {text for (text,) in tracker.fetch(sql, lists)}
