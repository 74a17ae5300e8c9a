"""Counts, remembered for as long as the feed shows that they hold."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any
from uuid import UUID

from django.core.exceptions import EmptyResultSet
from django.db import connections, models
from django.db.models.expressions import Col
from django.db.models.sql.where import WhereNode

from django_fieldspace.query.expressions import JSONPart, Like
from django_fieldspace.recent import RecentValues
from django_fieldspace.tracking.layout import digest

#: What gives the same answer for as long as the row stays the same.
STEADY = (WhereNode, models.Lookup, Col, models.Value, JSONPart, Like)


PLAIN_VALUES = (str, int, float, type(None), Decimal, UUID, datetime.date, datetime.time, datetime.timedelta)

_counts: RecentValues[int] = RecentValues(4096)


def count(rows: models.QuerySet[Any], head: int | None) -> int:
    """``head`` is that of an audience that sees all these rows, or None outside a feed."""
    connection, query = connections[rows.db], rows.query
    # A transaction can roll back, and its stamps be given out again for other changes.
    if head is None or connection.in_atomic_block or not _depends_on_own_rows(query):
        return rows.count()
    try:
        where = query.get_compiler(connection=connection).compile(query.where) if query.where else None
    except EmptyResultSet:
        return 0
    if (condition := statement_key(*where or ("", ()))) is None:
        return rows.count()
    key = (rows.db, connection.settings_dict["NAME"], rows.model._meta.db_table, head, condition)
    if (known := _counts.get(key)) is None:
        _counts.put(key, known := rows.count())
    return known


def statement_key(sql: str, params: Iterable[Any]) -> str | None:
    """Equal only for equal statements. None if a value is in a driver's wrapper, whose repr is cut short."""
    values = [item for param in params for item in (param if isinstance(param, list | tuple) else [param])]
    return digest(repr((sql, params)), 32) if all(isinstance(value, PLAIN_VALUES) for value in values) else None


def _depends_on_own_rows(query: models.sql.Query) -> bool:
    joins = sum(1 for references in query.alias_refcount.values() if references)
    return joins <= 1 and not query.distinct_fields and all(isinstance(node, STEADY) for node in _nodes(query.where))


def _nodes(node: Any) -> Iterator[Any]:
    yield node
    if isinstance(node, STEADY):
        for source in node.get_source_expressions():
            yield from _nodes(source)
