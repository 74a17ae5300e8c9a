"""Describes ``sync_readers`` and ``sync_writers`` as joins and conditions, and writes their SQL.

The joins are those of ``sync_depends_on``, so the same watches restamp a record when anything along
a rule changes. Stamping then makes the record's grants what its rules give.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any
from uuid import UUID

from django.apps.registry import Apps
from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.constants import LOOKUP_SEP
from django.db.models.expressions import RawSQL

from django_fieldspace.access import AUTHENTICATED, EVERYONE, Rule
from django_fieldspace.backends.dependencies import (
    BadPath,
    Hop,
    Join,
    Lookups,
    Model,
    Paths,
    Reach,
    WatchedColumn,
    column_of,
    hop_of,
    is_joined,
)
from django_fieldspace.backends.sql import literal, quote
from django_fieldspace.compat import compile_condition
from django_fieldspace.declarations import (
    AnyField,
    field_with_role,
    label_of,
    rules_of,
    value_field,
)

#: The record's own table, in a rule's SQL.
ROW = "stored"

#: SQLite needs Python for the other lookups, and a trigger also runs in programs that have none.
COMPARISONS = ("exact", "gt", "gte", "lt", "lte")
PATTERNS = ("iexact", "contains", "icontains", "startswith", "istartswith", "endswith", "iendswith")
LOOKUPS = (*COMPARISONS, "in", "range", "isnull", *PATTERNS)
CONSTANTS = (bool, int, float, Decimal, str, UUID)


@dataclass(frozen=True)
class JoinedTable:
    alias: str
    #: The alias of the table that it is joined to.
    near: str
    hop: Hop
    #: The column that marks its soft-deleted rows, which are left out.
    deleted: str | None
    #: False for a table that only the condition names, and in which there need be no row.
    is_on_path: bool


@dataclass(frozen=True)
class Column:
    alias: str
    table: str
    definition: WatchedColumn
    source: AnyField = field(compare=False)

    @property
    def sql(self) -> str:
        return f"{self.alias}.{quote(self.definition.name)}"


@dataclass(frozen=True)
class RuleLayout:
    """One rule as tables and columns."""

    declared: Rule = field(compare=False)
    can_write: bool
    #: ``user:`` or ``group:``, which the key completes. Without a key, the whole principal.
    principal: str
    key: Column | None
    tables: tuple[JoinedTable, ...]
    condition: str
    #: The key, and the columns of the condition.
    columns: tuple[Column, ...]
    reaches: tuple[Reach, ...] = field(compare=False)

    def principal_sql(self, lookups: Lookups) -> str:
        start = literal(self.principal)
        if self.key is None:
            return start
        return f"{start} || {lookups.as_text(self.key.definition, self.key.sql)}"

    def rows_sql(self, table: str, lookups: Lookups) -> str:
        """Return the FROM and WHERE that give a row for each way in, to deleted rows too."""
        joins = "".join(_join_sql(joined, lookups) for joined in self.tables)
        has_key = f" AND {self.key.sql} IS NOT NULL" if self.key else ""
        return f"FROM {quote(table)} AS {ROW}{joins} WHERE {self.condition}{has_key}"


def _join_sql(joined: JoinedTable, lookups: Lookups) -> str:
    hop = joined.hop
    conditions = [
        lookups.matches(hop, joined.near, joined.alias),
        is_joined(hop.near, joined.near),
        is_joined(hop.far, joined.alias),
        f"NOT {joined.alias}.{quote(joined.deleted)}" if joined.deleted else "TRUE",
    ]
    on = " AND ".join(condition for condition in conditions if condition != "TRUE")
    kind = "JOIN" if joined.is_on_path else "LEFT JOIN"
    return f" {kind} {quote(hop.far.table)} AS {joined.alias} ON {on}"


def rule_layouts(
    model: Model, connection: BaseDatabaseWrapper, apps: Apps | None = None
) -> tuple[RuleLayout, ...]:
    found = []
    for rule, can_write in rules_of(model):
        # A migration can pass through states in which a path leads nowhere.
        with suppress(BadPath):
            found.append(RuleReader(model, connection, apps).read(rule, can_write))
    return tuple(found)


class RuleReader:
    """Follows one rule's path and condition through the models. Raises ``BadPath``."""

    def __init__(
        self, model: Model, connection: BaseDatabaseWrapper, apps: Apps | None = None
    ) -> None:
        self._model = model
        self._connection = connection
        self._paths = Paths(apps or model._meta.apps)
        #: By the way to each. Paths that begin alike share their tables, as in one ``filter()``.
        self._tables: dict[tuple[Hop, ...], JoinedTable] = {}
        self._columns: list[Column] = []
        self._reaches: list[Reach] = []

    def read(self, rule: Rule, can_write: bool) -> RuleLayout:
        principal = rule.path
        key = None
        if rule.path not in (AUTHENTICATED, EVERYONE):
            reach = self._follow(rule.path)
            principal = _kind_of_principal(rule.path, reach)
            key = self._join(reach, is_on_path=True)
        if not isinstance(rule.when, models.Q | None):
            problem = f"its condition is a {type(rule.when).__name__}."
            raise BadPath(problem, "Write it as when=Q(published=True).")
        condition = self._condition(rule.when or models.Q(), is_negated=False)
        tables = tuple(self._tables.values())
        columns = tuple(self._columns)
        reaches = tuple(self._reaches)
        return RuleLayout(rule, can_write, principal, key, tables, condition, columns, reaches)

    def _follow(self, path: str) -> Reach:
        """Return the column at the end of a path. For a relation, that is its primary key."""
        reaches = self._paths.follow(self._model, path)
        with suppress(BadPath):
            reaches = self._paths.follow(self._model, f"{path}{LOOKUP_SEP}pk")
        if len(reaches) > 1:
            problem = f"{_last_step(path)!r} leads to a model with a composite primary key."
            raise BadPath(problem, "Name one of its columns.")
        return reaches[0]

    def _join(self, reach: Reach, *, is_on_path: bool = False, is_negated: bool = False) -> Column:
        reach = _trimmed(reach)
        alias = ROW
        hops: tuple[Hop, ...] = ()
        for join in reach.joins:
            hops += (hop_of(join, self._connection),)
            if hops not in self._tables:
                deleted = field_with_role(join.far.field.model, "deleted")
                self._tables[hops] = JoinedTable(
                    alias=f"rule_{len(self._tables)}",
                    near=alias,
                    hop=hops[-1],
                    deleted=deleted.column if deleted else None,
                    is_on_path=is_on_path,
                )
            if is_negated and not self._tables[hops].is_on_path:
                _require_one_row(join)
            alias = self._tables[hops].alias
        [source] = reach.fields
        definition = column_of(source, self._connection)
        self._columns.append(Column(alias, source.model._meta.db_table, definition, source))
        self._reaches.append(reach)
        return self._columns[-1]

    def _condition(self, node: Any, *, is_negated: bool) -> str:
        if isinstance(node, tuple):
            return self._comparison(*node, is_negated=is_negated)
        if not isinstance(node, models.Q) or node.connector == models.Q.XOR:
            problem = f"its condition has {node!r}, which triggers cannot follow."
            raise BadPath(problem, "Compare columns, and combine those with &, | and ~.")
        is_negated |= node.negated
        parts = [self._condition(child, is_negated=is_negated) for child in node.children]
        if not parts:
            return "TRUE"
        sql = f"({f' {node.connector} '.join(parts)})"
        return f"NOT coalesce({sql}, FALSE)" if node.negated else sql

    def _comparison(self, name: str, value: Any, *, is_negated: bool) -> str:
        path, _, lookup = name.rpartition(LOOKUP_SEP)
        if not path or lookup not in LOOKUPS:
            path, lookup = name, "exact"
        if lookup == "exact" and value is None:
            lookup, value = "isnull", True
        try:
            column = self._join(self._follow(path), is_negated=is_negated)
        except BadPath as error:
            remedy = f"{error.remedy} The lookups that a rule can use are: {', '.join(LOOKUPS)}."
            raise BadPath(f"in its condition {name!r}, {error}", remedy) from None
        if isinstance(value, models.F) and lookup in COMPARISONS:
            other = self._join(self._follow(vars(value)["name"]), is_negated=is_negated)
            if other.definition.family != column.definition.family:
                problem = f"its condition {name!r} compares columns of different types."
                raise BadPath(problem, "Compare it with a column of its own type.")
            value = _expression(other)
        else:
            value = _constants(name, lookup, value)
        try:
            return _comparison_sql(column, lookup, value, self._connection)
        except (ValidationError, ValueError, TypeError) as error:
            problem = f"its condition {name!r} cannot be compared with {value!r}: {error}"
            raise BadPath(problem, "Give a value of the column's type.") from None


def _last_step(path: str) -> str:
    return path.rpartition(LOOKUP_SEP)[2]


def _kind_of_principal(path: str, reach: Reach) -> str:
    [end] = reach.fields
    kinds = {settings.AUTH_USER_MODEL.lower(): "user:", "auth.group": "group:"}
    if end.primary_key and label_of(end.model) in kinds:
        return kinds[label_of(end.model)]
    what = f"leads to {end.model._meta.label}" if end.primary_key else "is a column"
    remedy = (
        f"End at a relation to {settings.AUTH_USER_MODEL} or auth.Group. For a flag, write "
        f'Rule("{AUTHENTICATED}", when=Q(published=True)).'
    )
    raise BadPath(f"its last step {_last_step(path)!r} {what}, and not to users or groups.", remedy)


def _trimmed(reach: Reach) -> Reach:
    """Leave out a last join that would only find the value that the foreign key has."""
    if not reach.joins:
        return reach
    last = reach.joins[-1]
    finds_key = isinstance(last.near.field, models.ForeignKey) and (last.far.field,) == reach.fields
    if not finds_key or field_with_role(last.far.field.model, "deleted"):
        return reach
    return Reach(reach.joins[:-1], (last.near.field,))


def _require_one_row(join: Join) -> None:
    """Refuse ``~`` over several rows. In ``filter()`` that is a subquery, and not a join."""
    if not join.far.field.unique:
        problem = f"~ is used across {join.far.model._meta.label}, of which there can be several."
        raise BadPath(problem, "To ask that there be none, use __isnull=True without ~.")


def _constants(name: str, lookup: str, value: Any) -> Any:
    is_list = lookup in ("in", "range") and isinstance(value, list | tuple | set | frozenset)
    for item in value if is_list else [value]:
        if not isinstance(item, CONSTANTS):
            remedy = (
                "Use a number, text, a boolean, a UUID, None or F(). No trigger fires when time "
                "passes: have a scheduled job set a flag, or see get_sync_context()."
            )
            raise BadPath(f"its condition {name!r} has a {type(item).__name__}.", remedy)
        if "$$" in str(item):
            problem = f"its condition {name!r} has '$$', which would end a trigger's body."
            raise BadPath(problem, "Compare with other text.")
    # Each process has to write the same SQL.
    return sorted(value) if isinstance(value, set | frozenset) else value


def _expression(column: Column) -> RawSQL:
    return RawSQL(column.sql, [], value_field(column.source))


def _comparison_sql(
    column: Column, lookup: str, value: Any, connection: BaseDatabaseWrapper
) -> str:
    left = _expression(column)
    kind = left.get_lookup(lookup)
    if kind is None or (isinstance(left.output_field, models.JSONField) and lookup != "isnull"):
        raise TypeError("a rule cannot look into this kind of column.")
    sql, values = compile_condition(kind(left, value), connection)
    return sql % tuple(_literals(values))


def _literals(values: Any) -> Iterator[str]:
    """Write values into the SQL, as a trigger cannot bind them. Each driver gets the same text."""
    for value in values:
        if isinstance(value, bool):
            yield str(value).upper()
        elif isinstance(value, int):
            yield str(int(value))
        elif isinstance(value, float | Decimal) and Decimal(value).is_finite():
            yield str(value)
        elif isinstance(value, str | UUID):
            yield literal(str(value))
        else:
            raise TypeError("a rule cannot hold a value of this kind.")
