"""The health endpoint: whether this process can serve its feeds."""

from __future__ import annotations

import logging
from typing import Any

from django.apps import apps
from django.db import Error, connections, router
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.openapi.vocabulary import META, OBJECT, Operation, record
from django_fieldspace.api.views import EnvelopeView, without_atomic_requests
from django_fieldspace.backends.base import Health
from django_fieldspace.backends.layout import layouts_of, synced_models
from django_fieldspace.backends.transactions import tracker_for

logger = logging.getLogger("django_fieldspace")


def health_checks() -> dict[str, bool]:
    passed = {"database": True, "triggers": True}
    for alias in connections:
        try:
            passed["triggers"] &= _has_triggers(alias)
        except Error as error:
            logger.warning("Database %r failed its health check: %s", alias, error)
            passed["database"] = False
    return passed


def _has_triggers(alias: str) -> bool:
    """Whether every synced table in the database has its triggers.

    Outdated ones pass: they still track every write, as in the middle of a deployment.
    """
    synced = {
        label: model
        for label, model in synced_models(apps, alias).items()
        if router.db_for_write(model) == alias
    }
    if not synced:
        return True
    tracker = tracker_for(alias)
    installed = tracker.installed()
    layouts = layouts_of(synced, tracker.connection).values()
    return all(tracker.health(layout, installed) is not Health.MISSING for layout in layouts)


class HealthView(EnvelopeView):
    authentication_classes = permission_classes = throttle_classes = ()
    versioning_class = None
    resource_type = "Health"
    operations = {
        "get": Operation(
            "Check the databases and triggers", {200: record({"data": OBJECT, "meta": META})}
        )
    }
    cache_control = "no-store"

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        return without_atomic_requests(super().as_view(**initkwargs))

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        checks = health_checks()
        failing = [name for name, passed in checks.items() if not passed]
        if failing:
            raise Refusal(503, f"Failing: {', '.join(failing)}.", **checks)
        return Response(self.envelope(checks))
