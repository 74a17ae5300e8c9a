"""A presenter that reuses what is the same for every request to a serializer class."""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from django.utils.functional import cached_property

from django_fieldspace.api.fastpath.fetching import PlanFetcher
from django_fieldspace.api.fastpath.instances import InstancePlan, instance_plan_for
from django_fieldspace.api.fastpath.plans import Blueprint, Plan, PrintedPlan, cell_of, plan_for
from django_fieldspace.api.fastpath.relations import only_filters
from django_fieldspace.api.http.messages import Record
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Feed
from django_fieldspace.query.keyset import Walk
from django_fieldspace.query.parameters import Parameters

logger = logging.getLogger("django_fieldspace.fastpath")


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
