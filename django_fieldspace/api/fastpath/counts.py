"""Counts, remembered for as long as the feed shows that they hold.

Counting is most of the time that a small page of a large collection would take.
"""

from __future__ import annotations

import threading
from collections.abc import Hashable
from typing import Any

from cachetools import LRUCache
from django.db import connections, models
from django.db.models.expressions import Col

from django_fieldspace import compat
from django_fieldspace.api import stock
from django_fieldspace.conf import get_settings
from django_fieldspace.feed.shared_ids import SharedIds
from django_fieldspace.query.expressions import JSONPart, Like
from django_fieldspace.query.statements import statement_key

#: What gives the same answer for as long as the row stays the same.
STEADY = (Col, models.Value, JSONPart, Like, SharedIds)

_counts: LRUCache[Hashable, int] = LRUCache(4096)
_lock = threading.Lock()


def count(rows: models.QuerySet[Any], head: int | None, caller: Hashable) -> int:
    """``head`` is that of an audience that sees all these rows, or None outside a feed."""
    query = _key(rows, head)
    if query is None:
        return rows.count()
    key = (query, caller)
    with _lock:
        known = _counts.get(key)
    if known is None:
        known = rows.count()
        with _lock:
            _counts[key] = known
    return known


def _key(rows: models.QuerySet[Any], head: int | None) -> Hashable | None:
    """None unless only a write to one of the model's rows can change the count."""
    connection = connections[rows.db]
    # A transaction can roll back, and its stamps be given out again for other changes.
    if head is None or connection.in_atomic_block or not get_settings().FAST_PATHS:
        return None
    if rows.query.distinct_fields:
        return None
    if not all(map(_is_steady, compat.expressions_in_conditions(rows))):
        return None
    tables, where, values = compat.compile_source(rows)
    condition = statement_key(where or "FALSE", values)
    if len(tables) > 1 or condition is None:
        return None
    return rows.db, connection.settings_dict["NAME"], rows.model._meta.db_table, head, condition


def _is_steady(expression: Any) -> bool:
    if isinstance(expression, models.Lookup):  # One of the project's own can hold any SQL.
        return stock.is_stock(type(expression))
    return type(expression) in STEADY
