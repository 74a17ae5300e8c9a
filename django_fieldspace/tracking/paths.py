"""A scope path as tables and columns, and the SQL about it that both databases understand."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from django.apps.registry import Apps
from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace.declarations import (
    AnyField,
    field_with_role,
    label_of,
    scope_field,
    value_field,
)
from django_fieldspace.quoting import quote
from django_fieldspace.scope_paths import steps_of


@dataclass(frozen=True)
class Ancestor:
    """A table along the path. The first is the one that the synced model points at."""

    table: str
    #: The column of the table below that points here, and the one here that it points at.
    pointer: str
    key: str
    key_type: str
    #: The column that points at the next ancestor, or that holds the scope.
    onward: str
    #: Whether the database makes sure that each pointer leads to a row.
    is_constrained: bool
    #: Its label, if its writers queue for its clock.
    queue: str | None
    #: PostgreSQL refuses to change any of these under a trigger that names the column.
    definitions: tuple[str | None, ...]


@dataclass(frozen=True)
class ScopePath:
    table: str
    #: The column that the triggers keep.
    column: str
    ancestors: tuple[Ancestor, ...]

    @property
    def levels(self) -> range:
        return range(len(self.ancestors))

    def columns(self) -> Iterator[tuple[str, str]]:
        yield self.table, self.ancestors[0].pointer
        for ancestor in self.ancestors:
            yield ancestor.table, ancestor.key
            yield ancestor.table, ancestor.onward

    def table_below(self, level: int) -> str:
        return self.ancestors[level - 1].table if level else self.table

    def joins(self, row: str) -> str:
        """The FROM and WHERE that find the ancestors of ``row``."""
        tables = []
        conditions = []
        below = row
        for level, ancestor in enumerate(self.ancestors):
            alias = f"up_{level}"
            tables.append(f"{quote(ancestor.table)} AS {alias}")
            conditions.append(f"{alias}.{quote(ancestor.key)} = {below}.{quote(ancestor.pointer)}")
            below = alias
        return f"FROM {', '.join(tables)} WHERE {' AND '.join(conditions)}"

    def scope_of(self, row: str) -> str:
        """SQL for the scope that ``row`` should have. It is null if any step is."""
        top = f"up_{self.levels[-1]}.{quote(self.ancestors[-1].onward)}"
        return f"(SELECT {top} {self.joins(row)})"

    def is_misplaced(self, row: str, differs: str) -> str:
        return f"{row}.{quote(self.column)} {differs} {self.scope_of(row)}"

    def is_below(self, row: str, level: int, keys: str) -> str:
        """SQL that is true if ``row`` descends from one of ``keys`` at that level."""
        for lower in reversed(range(level)):
            ancestor = self.ancestors[lower]
            alias = f"down_{lower}"
            keys = (
                f"SELECT {alias}.{quote(ancestor.key)} FROM {quote(ancestor.table)} AS {alias}"
                f" WHERE {alias}.{quote(ancestor.onward)} IN ({keys})"
            )
        return f"{row}.{quote(self.ancestors[0].pointer)} IN ({keys})"


def path_of(
    model: type[models.Model], connection: BaseDatabaseWrapper, apps: Apps | None
) -> ScopePath | None:
    # Migrations do not record the keys of unmanaged models.
    steps = steps_of(model, apps if model._meta.managed else None)
    column = scope_field(model)
    if not steps or column is None:
        return None
    ancestors = (_ancestor(pointer, onward, connection) for pointer, onward in pairwise(steps))
    return ScopePath(model._meta.db_table, str(column.column), tuple(ancestors))


def _ancestor(pointer: AnyField, onward: AnyField, connection: BaseDatabaseWrapper) -> Ancestor:
    assert isinstance(pointer, models.ForeignKey)
    model = onward.model
    key_name = pointer.to_fields[0]
    key = next((field for field in model._meta.fields if field.name == key_name), model._meta.pk)
    stamping = getattr(field_with_role(model, "position"), "stamping", None)
    return Ancestor(
        table=model._meta.db_table,
        pointer=str(pointer.column),
        key=str(key.column),
        key_type=str(value_field(key).cast_db_type(connection)),
        onward=str(onward.column),
        is_constrained=bool(getattr(pointer, "db_constraint", False)),
        queue=label_of(model) if stamping == "write" else None,
        definitions=tuple(
            part for field in (pointer, key, onward) for part in _definition(field, connection)
        ),
    )


def _definition(field: AnyField, connection: BaseDatabaseWrapper) -> tuple[str | None, ...]:
    typed = value_field(field)
    collation = getattr(typed, "db_collation", None)
    return typed.db_type(connection), typed.get_internal_type(), collation, field.db_comment
