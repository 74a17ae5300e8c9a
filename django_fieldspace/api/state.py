"""State over plain HTTP."""

from __future__ import annotations

import time
from datetime import UTC, datetime
from typing import Any

from django.http import HttpResponse
from rest_framework import exceptions, permissions
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import state
from django_fieldspace.api.errors import Refusal
from django_fieldspace.api.openapi import OBJECT, POSITIVE, PRECONDITIONS, STRING, VALIDATORS, Operation, record
from django_fieldspace.api.preconditions import Preconditions, not_modified, validators
from django_fieldspace.api.views import EnvelopeView, FromSettings, default_permission_classes
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Audience, Feed
from django_fieldspace.models.state import StateSection


def iso_time(stamp: int) -> str:
    return datetime.fromtimestamp(min(stamp / 1000, time.time()), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def refresh_interval(section: str | None = None) -> int:
    """How often to poll a section. For all of them, as often as the quickest needs."""
    settings = get_settings()
    declared = settings.STATE_SECTIONS.values() if section is None else [settings.STATE_SECTIONS.get(section, {})]
    intervals = [options.get("refresh_interval_seconds", settings.REFRESH_INTERVAL_SECONDS) for options in declared]
    return max(min(intervals, default=settings.REFRESH_INTERVAL_SECONDS), 1)


def state_feed(owner: str) -> Feed[StateSection]:
    return Feed(StateSection, Audience({"", owner}))


def current_state(owner: str, section: str | None = None) -> dict[str, Any]:
    """A declared section that nothing has been written to is empty."""
    declared = {name: {} for name in get_settings().STATE_SECTIONS if section in (None, name)}  # type: ignore[var-annotated]
    return declared | {name: row.value for name, row in state.visible_sections(owner, section).items()}


STATE = record(
    {
        "provider_id": STRING,
        "timestamp": STRING,
        "state": OBJECT,
        "metadata": record({"refresh_interval_seconds": POSITIVE}),
    }
)


class StateView(EnvelopeView):
    operations = {
        "get": Operation("Get the state", {200: STATE, 304: None}, parameters=PRECONDITIONS, headers=VALIDATORS)
    }
    permission_classes = FromSettings(
        lambda: [permissions.AllowAny] if get_settings().STATE_PUBLIC else default_permission_classes()
    )

    @property
    def owner(self) -> str:
        user = self.request.user
        return state.owner_of(user) if getattr(user, "is_authenticated", False) else ""

    def get(self, request: Request, *args: Any, section: str | None = None, **kwargs: Any) -> HttpResponse:
        preconditions = Preconditions.parse(request)
        if section is None:
            stamp = state_feed(self.owner).head().position
        elif row := state.visible_sections(self.owner, section).get(section):
            stamp = row.sync_position
        elif section in get_settings().STATE_SECTIONS:
            stamp = 0
        else:
            raise exceptions.NotFound(f"There is no state section named {section!r}.")
        if preconditions.fails_match(stamp):
            raise Refusal(412, "The state has changed.")
        if preconditions.fails_none_match(stamp):
            return not_modified(stamp)
        body = {
            "provider_id": get_settings().PROVIDER_ID,
            "timestamp": iso_time(stamp),
            "state": current_state(self.owner, section),
            "metadata": {"refresh_interval_seconds": refresh_interval(section)},
        }
        return Response(body, headers=validators(stamp))
