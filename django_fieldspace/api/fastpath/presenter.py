"""Fetches and presents a page by its serializer's plan, which is the same for every request."""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable, Sequence
from operator import itemgetter
from typing import Any

from django.db import models
from django.utils.functional import cached_property

from django_fieldspace import compat
from django_fieldspace.api.fastpath.columns import qualified
from django_fieldspace.api.fastpath.instances import InstancePlan, instance_plan_for
from django_fieldspace.api.fastpath.plans import Blueprint, Plan, PrintedPlan, cell_of, plan_for
from django_fieldspace.api.fastpath.relations import only_filters
from django_fieldspace.api.http.messages import Record
from django_fieldspace.api.serializers.presenter import Presenter, may_be_unreadable_value
from django_fieldspace.backends import operations_for
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Feed
from django_fieldspace.models.fallback_values import (
    are_ordinary,
    converter_of,
    has_several_forms,
    is_stored_as_django_would,
    sort_value,
)
from django_fieldspace.query.expressions import size_sql
from django_fieldspace.query.keyset import Key, Walk, fetch_rows
from django_fieldspace.query.parameters import Parameters

logger = logging.getLogger("django_fieldspace.fastpath")


class PlanFetcher:
    """Selects the plan's columns, then those that the order needs. The ORM writes the WHERE.

    A page that holds an odd stored value is left to the ORM, so that it reads the same either way.
    Its rows are then model instances.
    """

    def __init__(self, plan: Plan, keys: Sequence[Key]) -> None:
        self.plan = plan
        self._tracker = tracker_for(plan.using)
        self._connection = connection = self._tracker.connection
        by_name = {field.attname: field for field in plan.model._meta.fields}
        #: The sort keys that are selected after the plan's columns.
        self._extra = [by_name[key.name] for key in keys if key.name != plan.id_field.attname]
        #: Those whose raw stored form is selected last of all.
        self._raw = [field for field in self._extra if has_several_forms(field, connection)]
        raw_value_sql = operations_for(connection).raw_value_sql
        self._after_plan = [qualified(field) for field in self._extra]
        self._after_plan += [raw_value_sql.format(qualified(field)) for field in self._raw]
        terms = [_order_term(qualified(by_name[key.name]), key) for key in keys]
        self._order = f"ORDER BY {', '.join(terms)}"
        self._readers = {
            field.attname: (index, converter_of(field, connection))
            for index, field in enumerate(self._extra, plan.width)
        }

    def fetch(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int
    ) -> list[Any]:
        found = self._fetch_checked(self.plan.select, rows, offset, count)
        return fetch_rows(rows, keys, offset, count) if found is None else found

    def fetch_if_small(
        self, rows: models.QuerySet[Any], keys: Sequence[Key], offset: int, count: int, most: int
    ) -> list[Any] | None:
        """Return the page, if its statement can also show that no row passes ``most`` bytes."""
        if not self.plan.large_fields:
            return None
        large = [(field, qualified(field)) for field in self.plan.large_fields]
        select = self.plan.select_if(f"{size_sql(large, self._connection)} <= {most}")
        return self._fetch_checked(select, rows, offset, count)

    def value(self, row: Any, name: str) -> Any:
        if isinstance(row, models.Model):
            return sort_value(row, name)
        if name not in self._readers:
            return self.plan.key_of(row)
        index, convert = self._readers[name]
        if convert is None or row[index] is None:
            return row[index]
        return convert(row[index])

    def _fetch_checked(
        self, select: str, rows: models.QuerySet[Any], offset: int, count: int
    ) -> list[Any] | None:
        """Return the finished rows, or None if one was too large or has an odd value."""
        try:
            found = self._fetch(select, rows, offset, count)
            is_whole = None not in map(itemgetter(self.plan.id_index), found)
            if is_whole and self._have_ordinary_keys(found):
                return self.plan.finished(found, rows)
        except Exception as error:
            if not may_be_unreadable_value(error):
                raise
        return None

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
        if values or offset or self._connection.in_atomic_block:
            return self._tracker.fetch(sql, values)
        return self._tracker.fetch_often(sql, values)

    def _have_ordinary_keys(self, found: list[Any]) -> bool:
        for index, field in enumerate(self._extra, self.plan.width):
            if not are_ordinary(field, (row[index] for row in found), self._connection):
                return False
        for index, field in enumerate(self._raw, -len(self._raw)):
            for row in found:
                value = self.value(row, field.attname)
                if not is_stored_as_django_would(field, value, row[index], self._connection):
                    return False
        return True


def _order_term(column: str, key: Key) -> str:
    words = [column, "DESC" if key.descending else "ASC"]
    if key.nullable:
        words.append("NULLS FIRST" if key.nulls_first else "NULLS LAST")
    return " ".join(words)


class PlannedPresenter(Presenter):
    def __init__(
        self,
        blueprint: Blueprint,
        feed: Feed[Any],
        make_serializer: Callable[[], Any],
        parameters: Parameters | None = None,
    ) -> None:
        self.blueprint = blueprint
        self.example = blueprint.example
        super().__init__(feed, make_serializer, parameters)
        if self.projection is None:
            self.outputs = blueprint.outputs
            self.is_plain = blueprint.is_plain

    @cached_property
    def plan(self) -> Plan | None:
        names = frozenset(self.projection.tree) if self.projection else None
        plan = plan_for(self.blueprint, self.feed.using, names)
        return plan if plan and plan.shows(self.feed.given) else None

    @property
    def kind(self) -> Hashable:
        return self.plan or self

    def prepare(self, walk: Walk) -> None:
        if self.plan and only_filters(walk.rows) and self.plan.shows(walk.rows):
            walk.fetcher = PlanFetcher(self.plan, walk.keys)
            return
        super().prepare(walk)
        loading = instance_plan_for(walk.rows, self.feed.using)
        if loading:
            walk.fetcher = PlanFetcher(loading, walk.keys)

    def records(self, rows: list[Any]) -> Sequence[Record]:
        if len(set(map(type, rows))) > 1 and tuple in map(type, rows):  # Two fetches made the page.
            return [record for row in rows for record in self.records([row])]
        are_from_plan = bool(rows) and isinstance(rows[0], tuple)
        if not (are_from_plan and self.plan):
            return super().records(rows)
        records = self.plan.records(rows)
        # The plan has chosen the fields, but not the parts of a JSON value.
        if self.projection and any(self.projection.tree.values()):
            return [self.projection.apply(record) for record in records]
        return records

    def read_back(self, keys: Sequence[Any]) -> dict[Any, Record]:
        records = self.plan.read_back(keys) if self.plan else None
        return super().read_back(keys) if records is None else records


def log_way(viewset: type, presenter: Presenter, walk: Walk) -> None:
    """Log how a prepared walk's page is read, and what keeps it from a quicker way."""
    if logger.isEnabledFor(logging.DEBUG):
        logger.debug("%s: %s", viewset.__name__, _way(presenter, walk))


def _way(presenter: Presenter, walk: Walk) -> str:
    if not get_settings().FAST_PATHS:
        return "serializer, since FAST_PATHS is False."
    if not isinstance(presenter, PlannedPresenter):
        return "serializer, since it or the viewset has code that can choose what a page shows."
    plan = walk.fetcher.plan if isinstance(walk.fetcher, PlanFetcher) else None
    if isinstance(plan, PrintedPlan):
        return "printed."
    if plan and not isinstance(plan, InstancePlan):
        return "columns."
    names = _fields_with_own_code(presenter)
    if names:
        return f"instances, for {', '.join(names)}."
    return "instances, since the queryset or a model does more than filter and order rows."


def _fields_with_own_code(presenter: PlannedPresenter) -> list[str]:
    return [
        output.name
        for output in presenter.outputs
        if output.name == output.top_name != "id"
        and cell_of(presenter.model, output.field, presenter.feed.using) is None
    ]
