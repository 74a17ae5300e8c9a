"""Whether this process can serve its feeds, for a load balancer or a monitor."""

from __future__ import annotations

import logging
from typing import Any

from django.apps import apps
from django.db import Error, connections, router
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api.errors import Refusal
from django_fieldspace.api.openapi import META, OBJECT, Operation, record
from django_fieldspace.api.views import EnvelopeView, without_atomic_requests
from django_fieldspace.tracking.base import Health
from django_fieldspace.tracking.layout import layouts_of, synced_models
from django_fieldspace.tracking.transactions import tracker_for

logger = logging.getLogger("django_fieldspace")


def health_checks() -> dict[str, bool]:
    """Outdated triggers still track every write, as they do in the middle of a deployment, so they pass."""
    passed = {"database": True, "triggers": True}
    for alias in connections:
        synced = {
            label: model for label, model in synced_models(apps, alias).items() if router.db_for_write(model) == alias
        }
        if not synced:
            continue
        try:
            tracker = tracker_for(alias)
            installed = tracker.installed()
            for layout in layouts_of(synced, tracker.connection).values():
                passed["triggers"] &= tracker.health(layout, installed) is not Health.MISSING
        except Error as error:
            logger.warning("Database %r failed its health check: %s", alias, error)
            passed["database"] = False
    return passed


class HealthView(EnvelopeView):
    authentication_classes = permission_classes = throttle_classes = ()
    versioning_class = None
    resource_type = "Health"
    operations = {"get": Operation("Check the databases and triggers", {200: record({"data": OBJECT, "meta": META})})}
    cache_control = "no-store"

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        return without_atomic_requests(super().as_view(**initkwargs))

    def get(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        if not all((checks := health_checks()).values()):
            raise Refusal(503, f"Failing: {', '.join(name for name in checks if not checks[name])}.", **checks)
        return Response(self.envelope(checks))
