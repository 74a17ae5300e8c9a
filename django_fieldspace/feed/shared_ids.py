"""The subquery for the ids of the rows that are in an audience's scopes or shared with it."""

from __future__ import annotations

from typing import Any

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.expressions import RawSQL
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace.declarations import (
    AnyField,
    field_with_role,
    id_field,
    label_of,
    scope_field,
    value_field,
)
from django_fieldspace.feed.keys import RecordKey
from django_fieldspace.quoting import quote

GRANTED = """SELECT {key} FROM fieldspace_grant
WHERE audience IN ({audiences}) AND model = %s AND position > %s"""

IN_SCOPE = "SELECT {key} FROM {table} AS held WHERE {scope} IN ({scopes})"


class SharedIds(models.Expression):
    """Leaves out the rows at or before position ``after``. ``scopes`` are as the database has them.

    A union lets each half use its index, where OR would read the whole table.
    """

    def __init__(
        self,
        model: type[models.Model],
        scopes: tuple[Any, ...],
        granted: tuple[str, ...],
        after: int,
        writable: bool,
    ) -> None:
        super().__init__(value_field(id_field(model)))
        self.model = model
        self.scopes = scopes
        self.granted = granted
        self.after = after
        self.writable = writable

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> Any:
        key = RecordKey(self.model)
        key.set_source_expressions([RawSQL("record_id", [], models.TextField())])
        key_sql, key_values = compiler.compile(key)
        sql = GRANTED.format(key=key_sql, audiences=_placeholders(self.granted))
        values = (*key_values, *self.granted, label_of(self.model), self.after)
        if self.writable:
            sql += " AND can_write"
        if not self.scopes:
            return f"({sql})", values
        own, own_values = self._in_scope()
        return f"({own} UNION ALL {sql})", (*own_values, *values)

    def _in_scope(self) -> tuple[str, tuple[Any, ...]]:
        sql = IN_SCOPE.format(
            key=held_column(id_field(self.model)),
            table=quote(self.model._meta.db_table),
            scope=held_column(scope_field(self.model)),
            scopes=_placeholders(self.scopes),
        )
        if not self.after:  # Rows that this transaction has not yet stamped are at 0.
            return sql, self.scopes
        position = held_column(field_with_role(self.model, "position"))
        return f"{sql} AND {position} > %s", (*self.scopes, self.after)


def held_column(field: AnyField | None) -> str:
    """A column of the model's table, where that is named ``held``."""
    assert field is not None
    return f"held.{quote(str(field.column))}"


def _placeholders(values: tuple[Any, ...]) -> str:
    return ", ".join(["%s"] * len(values))
