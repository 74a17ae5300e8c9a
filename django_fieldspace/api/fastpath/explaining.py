"""Logs how a page is read, and what keeps it from a quicker way."""

from __future__ import annotations

import logging

from django_fieldspace.api.fastpath.cells import cell_of
from django_fieldspace.api.fastpath.fetching import PlanFetcher
from django_fieldspace.api.fastpath.instance_plans import InstancePlan
from django_fieldspace.api.fastpath.plans import PrintedPlan
from django_fieldspace.api.fastpath.presenter import PlannedPresenter
from django_fieldspace.api.serializers.presenter import Presenter
from django_fieldspace.conf import get_settings
from django_fieldspace.query.walk import Walk

logger = logging.getLogger("django_fieldspace.fastpath")


def log_way(viewset: type, presenter: Presenter, walk: Walk) -> None:
    """For a walk that the presenter has prepared."""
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
