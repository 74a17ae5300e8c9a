"""Narrows a read to the range that one page lies in, where no single index gives the order.

An index orders the rows of one scope, or the grants of one principal. For an audience with several,
the database would fetch and sort every row behind the page. So each index is first asked how far a
page's worth of its entries reaches. The page ends at or before the nearest of those.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

from django.db import models

from django_fieldspace import compat
from django_fieldspace.backends.sql import literal
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import field_with_role, label_of
from django_fieldspace.feed.audience import SharedIds, Visibility, held_column
from django_fieldspace.feed.cursor import LAST_POSITION
from django_fieldspace.feed.head import Head, member_values, members_sql, row_names
from django_fieldspace.models.managers import filter_first
from django_fieldspace.models.tables import Tombstone

EDGES = """
SELECT {edges}
FROM (SELECT column1 AS value, column2 FROM (VALUES {members}) AS members) AS marks"""

# An offset that the planner cannot see makes it walk the index. Otherwise it may judge a scope by
# the average one's size, and fetch and sort all of it.
NTH = " LIMIT 1 OFFSET (SELECT %s)"

MARKED = """
    SELECT position FROM {marks}
    WHERE {chosen} AND model = {label} AND position BETWEEN %s AND %s
    ORDER BY position {direction}"""

# A stamp is nearly always the position too, and any edge gives a true beginning of the rows.
IN_SCOPE = """
    SELECT {stamp} FROM {table} AS held
    WHERE {scope} = marks.value AND {stamp} BETWEEN %s AND %s AND {live}
    ORDER BY {stamp} {direction}"""

IN_EVERY_SCOPE = """
    SELECT {position} FROM {table} AS held WHERE {position} BETWEEN %s AND %s AND {live}
    ORDER BY {position} {direction}"""


@dataclass(frozen=True)
class PageBounds:
    """For an audience's rows after one position, and up to another."""

    visibility: Visibility
    head: Head
    after: int
    until: int | None

    def narrow(
        self, rows: models.QuerySet[Any], column: str, descending: bool, start: Any, count: int
    ) -> models.QuerySet[Any] | None:
        """Return a part of ``rows`` that begins as they do, or None if that would save nothing.

        They are rows or tombstones, read by ``column``, from the value ``start`` if that is not
        None. The part has ``count`` of them unless filters leave some out. If it has fewer, read
        ``rows`` after all.
        """
        are_tombstones = rows.model is Tombstone
        if not self._is_needed(column, are_tombstones):
            return None
        low = self.after + 1 if self.after else 0
        high = self.until or LAST_POSITION
        if start is not None:
            low, high = (low, min(high, start)) if descending else (max(low, start), high)
            count += 1  # The row at the start has been read.
        if high - low <= count:
            return None
        edge = self._edge(are_tombstones, descending, [low, high, count - 1])
        if edge is None:
            return None
        if not (are_tombstones or self.head.shared or self.visibility.values is None):
            bound = models.Q((f"{column}__{'gte' if descending else 'lte'}", edge))
            return filter_first(rows, bound)
        # Tombstones, grants and the rows of every scope, have an index by position alone.
        low, high = (edge, high) if descending else (low, edge)
        if column == "last_modified" and self.head.diverged and low <= self.head.diverged:
            return None
        if are_tombstones:
            return filter_first(rows, models.Q(position__gte=low, position__lte=high))
        return _within_positions(rows, low, high)

    def _is_needed(self, column: str, are_tombstones: bool) -> bool:
        visibility = self.visibility
        if are_tombstones:
            is_needed = column == "last_modified" and self.head.departed > self.after
        elif column == "sync_position":
            # Where only scopes are concerned, both databases find a cheap way by themselves.
            is_needed = self.head.shared
        elif column != "last_modified":
            is_needed = False
        elif visibility.values is None:
            is_needed = visibility.field is not None
        else:
            is_needed = self.head.shared or len(visibility.values) > 1
        return is_needed and get_settings().FAST_PATHS

    def _edge(self, are_tombstones: bool, descending: bool, values: list[object]) -> int | None:
        """Return the nearest value by which one scope or principal alone has enough entries.

        ``values`` are the range to look in, and how many entries to skip.
        """
        visibility = self.visibility
        model = visibility.model
        names = row_names(model) | {
            "label": literal(label_of(model)),
            "stamp": held_column(field_with_role(model, "stamp")),
            "marks": "fieldspace_tombstone" if are_tombstones else "fieldspace_grant",
            "direction": "DESC" if descending else "ASC",
        }
        if visibility.values is None:
            template = MARKED if are_tombstones else IN_EVERY_SCOPE
            sql = template.format(chosen="TRUE", **names) + NTH
        else:
            queries = [MARKED.format(chosen="audience = column2", **names)]
            if visibility.field is not None and not are_tombstones:
                queries.append(IN_SCOPE.format(scope=held_column(visibility.field), **names))
            selected = ", ".join(f"({query}{NTH})" for query in queries)
            sql = EDGES.format(edges=selected, members=members_sql(visibility))
            values = values * len(queries) + member_values(visibility)
        rows = tracker_for(visibility.using).fetch(sql, values)
        edges: list[int] = [edge for row in rows for edge in row if edge]
        return (max if descending else min)(edges, default=None)


def _within_positions(rows: models.QuerySet[Any], low: int, high: int) -> models.QuerySet[Any]:
    """Bound the subquery for granted rows, if there is one, and otherwise the rows themselves.

    With both bounds, PostgreSQL may read everyone's rows between them.
    """
    conditions = compat.conditions_of(rows)
    for index, condition in enumerate(conditions):
        ids = getattr(condition, "rhs", None)
        if isinstance(ids, SharedIds):
            conditions[index] = copy.copy(condition)
            conditions[index].rhs = ids.within(low - 1, high)
            return compat.with_conditions(rows, conditions)
    return filter_first(rows, models.Q(sync_position__gte=low, sync_position__lte=high))
