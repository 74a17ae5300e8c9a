"""Counts, remembered for as long as the feed shows that they hold."""

from __future__ import annotations

from typing import Any

from django.db import connections, models

from django_fieldspace.query.clauses import clauses_of
from django_fieldspace.recent import RecentValues

_counts: RecentValues[int] = RecentValues(4096)


def count(rows: models.QuerySet[Any], head: int | None) -> int:
    """``head`` is that of an audience that sees all these rows, or None outside a feed."""
    connection, where = connections[rows.db], rows.query.where
    # A transaction can roll back, and its stamps be given out again for other changes.
    if head is None or connection.in_atomic_block or where.contains_aggregate or where.contains_over_clause:
        return rows.count()
    if (condition := clauses_of(rows).steady_key) is None:
        return rows.count()
    key = (rows.db, connection.settings_dict["NAME"], rows.model._meta.db_table, head, condition)
    if (known := _counts.get(key)) is None:
        _counts.put(key, known := rows.count())
    return known
