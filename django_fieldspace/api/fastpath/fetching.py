"""Fetches a page of a queryset with a plan's columns, in place of model instances."""

from __future__ import annotations

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from django.db import models

from django_fieldspace import compat
from django_fieldspace.api.fastpath.loading import from_database, qualified
from django_fieldspace.api.fastpath.plans import Plan
from django_fieldspace.query.keyset import Key
from django_fieldspace.query.sizes import size_sql
from django_fieldspace.tracking.transactions import tracker_for


class PlanFetcher:
    """Selects the plan's columns, then those that the order needs. The ORM writes the WHERE."""

    def __init__(self, plan: Plan, keys: Sequence[Key]) -> None:
        self.plan = plan
        self._tracker = tracker_for(plan.using)
        by_name = {field.attname: field for field in plan.model._meta.fields}
        #: The fields that are selected after the plan's.
        self._extra = [by_name[key.name] for key in keys if key.name != plan.id_field.attname]
        #: What follows the plan's columns in the SELECT.
        self._after_plan = [qualified(field) for field in self._extra]
        terms = [_order_term(qualified(by_name[key.name]), key) for key in keys]
        self._order = f"ORDER BY {', '.join(terms)}"
        self._readers = {
            field.attname: (index, from_database(field, plan.using))
            for index, field in enumerate(self._extra, plan.width)
        }

    def fetch(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int
    ) -> list[Any]:
        return self._fetch(self.plan.select, rows, offset, count)

    def fetch_if_small(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int, most: int
    ) -> list[Any] | None:
        """The page, if one statement can also show that no row holds more than ``most`` bytes."""
        plan = self.plan
        if not plan.large_fields:
            return None
        large = [(field, qualified(field)) for field in plan.large_fields]
        size = size_sql(large, self._tracker.connection.vendor)
        found = self._fetch(plan.select_if(f"{size} <= {most}"), rows, offset, count)
        return None if None in map(itemgetter(plan.id_index), found) else found

    def _fetch(self, select: str, rows: models.QuerySet[Any], offset: int, count: int) -> list[Any]:
        tables, where, values = compat.compile_source(rows)
        if where is None:
            return []
        matching = f"FROM {' '.join(tables) or self.plan.table} WHERE {where}"
        page = f"{matching} {self._order} LIMIT {count} OFFSET {offset}"
        if offset and len(tables) <= 1:  # The database would also print each row that it skips.
            key = qualified(self.plan.model._meta.pk)
            page = f"FROM {self.plan.table} WHERE {key} IN (SELECT {key} {page}) {self._order}"
        sql = f"SELECT {', '.join([select, *self._after_plan])} {page}"
        # The best plan may depend on the values, and a transaction does not outlive a failure.
        if values or offset or self._tracker.connection.in_atomic_block:
            return self._tracker.fetch(sql, values)
        return self._tracker.fetch_often(sql, values)

    def value(self, row: Any, name: str) -> Any:
        if name not in self._readers:
            return self.plan.key_of(row)
        index, convert = self._readers[name]
        if convert is None or row[index] is None:
            return row[index]
        return convert(row[index])


def _order_term(column: str, key: Key) -> str:
    words = [column, "DESC" if key.descending else "ASC"]
    if key.nullable:
        words.append("NULLS FIRST" if key.nulls_first else "NULLS LAST")
    return " ".join(words)
