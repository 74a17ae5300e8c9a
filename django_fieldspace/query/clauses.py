"""The SQL that selects a queryset's rows, compiled once for the page and its count."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any
from uuid import UUID

from django.core.exceptions import EmptyResultSet, FullResultSet
from django.db import models
from django.db.models.expressions import Col
from django.db.models.sql.where import WhereNode
from django.utils.functional import cached_property

from django_fieldspace.query.expressions import JSONPart, Like
from django_fieldspace.tracking.layout import digest

#: What gives the same answer for as long as the row stays the same.
STEADY = (WhereNode, models.Lookup, Col, models.Value, JSONPart, Like)
PLAIN_VALUES = (str, int, float, type(None), Decimal, UUID, datetime.date, datetime.time, datetime.timedelta)


class Clauses:
    """A queryset's FROM and WHERE."""

    def __init__(self, rows: models.QuerySet[Any]) -> None:
        self._query, compiler = rows.query, rows.query.get_compiler(rows.db)
        self.is_empty = False
        params: Sequence[Any] = ()
        try:
            self.where, params = compiler.compile(rows.query.where)
        except EmptyResultSet:
            self.where, self.is_empty = "FALSE", True
        except FullResultSet:
            self.where = "TRUE"
        #: Empty until a filter has named the model's own table.
        self.tables, joined = compiler.get_from_clause()
        self.params = [*joined, *params]

    @cached_property
    def steady_key(self) -> str | None:
        """Stands for the condition, if only a write to one of the model's rows can change what it selects."""
        if len(self.tables) > 1 or self._query.distinct_fields:
            return None
        steady = all(isinstance(node, STEADY) for node in _nodes(self._query.where))
        return statement_key(self.where, self.params) if steady else None


def clauses_of(rows: models.QuerySet[Any]) -> Clauses:
    """Kept on the queryset. Those that are derived from it do not inherit them."""
    clauses: Clauses = vars(rows).get("_fieldspace_clauses") or Clauses(rows)
    vars(rows)["_fieldspace_clauses"] = clauses
    return clauses


def statement_key(sql: str, params: Iterable[Any]) -> str | None:
    """Equal only for equal statements. None if a value is in a driver's wrapper, whose repr is cut short."""
    values = [item for param in params for item in (param if isinstance(param, list | tuple) else [param])]
    return digest(repr((sql, params)), 32) if all(isinstance(value, PLAIN_VALUES) for value in values) else None


def _nodes(node: Any) -> Iterator[Any]:
    yield node
    if isinstance(node, STEADY):
        for source in node.get_source_expressions():
            yield from _nodes(source)
