"""Converts record ids and scopes to the text in the app's tables, and compares them."""

from __future__ import annotations

import json
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from django.db import connections, models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.functions import Cast
from django.db.models.lookups import Exact
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace.backends.layout import Comparison, comparison_of
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.declarations import id_field, value_field, with_id

# Record ids are text in the app's tables, whatever the model's key is.


def compared_as(comparison: Comparison, text: Any) -> models.Func:
    """An expression for some text, which compares as a column with rules of its own does."""
    template = comparison.sql("%(expressions)s")
    return models.Func(text, template=template, output_field=models.TextField())


class RecordKey(Cast):
    """A tombstone's or grant's record id as a value of the model's id field.

    It compares as the key's column does, unless it is ``spelled``. To a client, two spellings of a
    case-insensitive key are two ids.
    """

    def __init__(self, model: type[models.Model], *, spelled: bool = False) -> None:
        self.key_field = id_field(model)
        super().__init__("record_id", value_field(self.key_field).clone())
        self.spelled = spelled

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any) -> Any:  # type: ignore[override]
        comparison = comparison_of(self.key_field, connection.alias)
        if comparison is None:
            return super().as_sql(compiler, connection, **extra)
        sql, values = compiler.compile(self.get_source_expressions()[0])
        if comparison.padded_type:
            return f"CAST({sql} AS {comparison.padded_type})", values
        return (sql if self.spelled else comparison.sql(sql)), values

    def as_sqlite(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra: Any
    ) -> Any:
        numeric = models.IntegerField | models.DecimalField | models.FloatField
        is_loose = comparison_of(self.key_field, connection.alias) is not None
        if is_loose or isinstance(self.output_field, numeric):
            return super().as_sqlite(compiler, connection, **extra)
        # SQLite holds any other kind of key as the same text, and Django's cast would round a time.
        return compiler.compile(self.get_source_expressions()[0])

    def get_db_converters(self, connection: BaseDatabaseWrapper) -> list[Any]:
        converters = super().get_db_converters(connection)
        field = self.output_field
        if not isinstance(field, models.DecimalField):
            return converters
        # SQLite drops a decimal's trailing zeros, and an id has to read as it does on the row.
        step = Decimal(1).scaleb(-field.decimal_places)
        return [*converters, lambda value, *_: value.quantize(step, context=field.context)]


def holding_outer_id(rows: models.QuerySet[Any]) -> models.QuerySet[Any]:
    """The row whose id is that of the outer query's tombstone, which has a ``key``."""
    field = id_field(rows.model)
    rows = rows.filter(with_id(rows.model, models.OuterRef("key")))
    if comparison_of(field, rows.db) is None:
        return rows
    binary = "BINARY" if connections[rows.db].vendor == "sqlite" else '"C"'
    spelling = compared_as(Comparison("text", binary), models.F(field.attname))
    return rows.filter(Exact(spelling, models.OuterRef("record_id")))


# Asks the database which spellings a column takes to be the same. Python cannot tell.

TEXTS = {"postgresql": "json_array_elements_text(CAST(%s AS json))", "sqlite": "json_each(%s)"}
EQUAL = """
SELECT asked.value FROM {texts} AS asked WHERE {asked} IN (SELECT {other} FROM {texts} AS other)"""


def equal_to_any(
    comparison: Comparison, using: str, asked: Iterable[str], others: Iterable[str]
) -> set[str]:
    """Those of ``asked`` that equal one of ``others``."""
    tracker = tracker_for(using)
    sql = EQUAL.format(
        texts=TEXTS[tracker.connection.vendor],
        asked=comparison.sql("asked.value"),
        other=comparison.sql("other.value"),
    )
    lists = [json.dumps(list(texts)) for texts in (asked, others)]
    return {text for (text,) in tracker.fetch(sql, lists)}
