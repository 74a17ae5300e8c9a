"""Fetches a page with a plan's columns, in place of model instances."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

from django.db import connections, models

from django_fieldspace import compat
from django_fieldspace.api.fastpath.columns import from_database, qualified
from django_fieldspace.api.fastpath.plans import Plan
from django_fieldspace.api.serializers.presenter import may_be_odd_value
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Feed
from django_fieldspace.feed.head import Head, position_before_newest
from django_fieldspace.models import fallback_values
from django_fieldspace.models.fallback_values import SPELLINGS
from django_fieldspace.query.expressions import size_sql
from django_fieldspace.query.filters import Filters
from django_fieldspace.query.keyset import Key, Walk, fetch_rows

# Fetches a page of a queryset with a plan's columns, in place of model instances.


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


# Leaves a page that holds an odd stored value to the ORM, so that it reads the same either way.


class CheckedFetcher(PlanFetcher):
    """Gives rows that the plan has finished, or else model instances."""

    def __init__(self, plan: Plan, keys: Sequence[Key]) -> None:
        super().__init__(plan, keys)
        self._connection = connections[plan.using]
        #: The sort keys whose stored spelling is selected last of all.
        self._spelled = []
        if self._connection.vendor == "sqlite":
            kinds = {field: fallback_values.kind_of(field) for field in self._extra}
            self._spelled = [
                key for key in kinds if isinstance(kinds[key], fallback_values.SPELLED)
            ]
        for field in self._spelled:
            self._after_plan.append(SPELLINGS["sqlite"].format(qualified(field)))

    def fetch(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int
    ) -> list[Any]:
        try:
            found = super().fetch(rows, keys, offset, count)
            if self._have_ordinary_keys(found):
                return self.plan.finished(found, rows)
        except Exception as error:
            if not may_be_odd_value(error):
                raise
        return fetch_rows(rows, keys, offset, count)

    def fetch_if_small(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int, most: int
    ) -> list[Any] | None:
        try:
            found = super().fetch_if_small(rows, keys, offset, count, most)
            if found is not None and self._have_ordinary_keys(found):
                return self.plan.finished(found, rows)
        except Exception as error:
            if not may_be_odd_value(error):
                raise
        return None

    def value(self, row: Any, name: str) -> Any:
        if isinstance(row, models.Model):
            return fallback_values.sort_value(row, name)
        return super().value(row, name)

    def _have_ordinary_keys(self, found: list[Any]) -> bool:
        for index, field in enumerate(self._extra, self.plan.width):
            if not fallback_values.are_ordinary(
                field, (row[index] for row in found), self._connection
            ):
                return False
        for index, field in enumerate(self._spelled, -len(self._spelled)):
            for row in found:
                value = self.value(row, field.attname)
                if not fallback_values.is_spelled_by_django(
                    field, value, row[index], self._connection
                ):
                    return False
        return True


# Looks for a page of the newest rows among only the last few of each scope and principal.
#
# Otherwise the database fetches and sorts every row that is shared with the caller.


def is_worth_trying(walk: Walk, head: Head, filters: Filters) -> bool:
    first = walk.keys[0]
    is_newest_first = first.name == "last_modified" and first.descending
    return head.shared and is_newest_first and filters == Filters() and get_settings().FAST_PATHS


class NewestFetcher:
    """``rows_after`` gives the walk's rows, less any that are at or before a position."""

    def __init__(
        self,
        walk: Walk,
        feed: Feed[Any],
        head: Head,
        rows_after: Callable[[int], models.QuerySet[Any]],
    ) -> None:
        self._fetcher = walk.fetcher
        self._rows = walk.rows
        self._feed = feed
        self._diverged = head.diverged
        self._rows_after = rows_after
        self.value = walk.fetcher.value

    def fetch(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int
    ) -> list[Any]:
        after = 0
        if rows is self._rows:
            after = position_before_newest(self._feed.visibility, offset + count)
        if after and after >= self._diverged:  # The rows after it have the newest stamps.
            found = self._fetcher.fetch(self._rows_after(after), keys, offset, count)
            if len(found) == count:
                return found
        return self._fetcher.fetch(rows, keys, offset, count)
