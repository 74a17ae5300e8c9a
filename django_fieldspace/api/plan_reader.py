"""Fetches a page of a queryset with a plan's columns, in place of model instances."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from django.db import models
from django.db.models.query import ModelIterable

from django_fieldspace.api.columns import Convert, from_database, qualified
from django_fieldspace.api.plans import Plan
from django_fieldspace.query.clauses import clauses_of
from django_fieldspace.query.keyset import Key
from django_fieldspace.tracking.transactions import tracker_for


class PlanReader:
    """Selects the plan's columns, followed by those that the order needs. The ORM writes the conditions."""

    def __init__(self, plan: Plan, keys: Sequence[Key]) -> None:
        self.plan, self._select, spare = plan, plan.select, itertools.count(plan.width)
        fields = {field.attname: field for field in plan.model._meta.fields}
        self._places: dict[str, tuple[int, Convert | None]] = {}
        for field in (fields[key.name] for key in keys):
            if not field.primary_key:
                self._places[field.attname] = (next(spare), from_database(field, plan.using))
                self._select += f", {qualified(field)}"
        terms = [_order_term(qualified(fields[key.name]), key) for key in keys]
        self._order, self._stamp_order = ", ".join(terms), terms[0] if keys[0].name == "last_modified" else None

    def fetch(self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int) -> list[Any]:
        if (clauses := clauses_of(rows)).is_empty:
            return []
        tables, values = clauses.tables, clauses.params
        source = f"FROM {' '.join(tables) or self.plan.table} WHERE {clauses.where}"
        window = f"ORDER BY {self._order} LIMIT {count} OFFSET {offset}"
        if offset and len(tables) <= 1:  # The database would also print each row that it skips.
            key = qualified(self.plan.model._meta.pk)
            page = f"FROM {self.plan.table} WHERE {key} IN (SELECT {key} {source} {window}) ORDER BY {self._order}"
            return self._run(page, values, often=False)
        if self._stamp_order and not offset:
            # Only forced stamps can tie. Breaking ties takes a sort, where the index alone gives this order.
            found = self._run(f"{source} ORDER BY {self._stamp_order} LIMIT {count + 1}", values, often=not values)
            if len(set(map(itemgetter(self.plan.width), found))) == len(found):
                return found[:count]
        return self._run(f"{source} {window}", values, often=False)

    def value(self, row: Any, name: str) -> Any:
        if name not in self._places:
            return self.plan.key_of(row)
        index, convert = self._places[name]
        return convert(row[index]) if convert and row[index] is not None else row[index]

    def _run(self, rest: str, values: Sequence[Any], *, often: bool) -> list[Any]:
        tracker, sql = tracker_for(self.plan.using), f"SELECT {self._select} {rest}"
        often = often and not tracker.connection.in_atomic_block
        return tracker.fetch_often(sql, values) if often else tracker.fetch(sql, values)


_reader = functools.lru_cache(maxsize=1024)(PlanReader)


def reader_for(plan: Plan, rows: models.QuerySet[Any], keys: Sequence[Key]) -> PlanReader | None:
    """None if the queryset does more than filter, and order by the model's own columns."""
    query, kind = rows.query, type(rows)
    if query.annotations or query.distinct or query.extra or query.extra_tables or query.select_for_update:
        return None
    stock = kind.__iter__ is models.QuerySet.__iter__ and kind._fetch_all is models.QuerySet._fetch_all
    return _reader(plan, tuple(keys)) if stock and rows._iterable_class is ModelIterable else None


def _order_term(column: str, key: Key) -> str:
    nulls = f" NULLS {'FIRST' if key.nulls_first else 'LAST'}" if key.nullable else ""
    return f"{column} {'DESC' if key.descending else 'ASC'}{nulls}"
