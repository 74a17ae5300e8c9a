"""The state endpoint, and the reads of state that its streams share."""

from __future__ import annotations

import time
from datetime import UTC, datetime
from typing import Any

from django.http import HttpResponse
from rest_framework import exceptions, permissions
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import state
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.messages import NotModified, Preconditions, validators
from django_fieldspace.api.openapi.vocabulary import (
    OBJECT,
    POSITIVE,
    PRECONDITIONS,
    STRING,
    VALIDATORS,
    Operation,
    record,
)
from django_fieldspace.api.views import EnvelopeView, FromSettings, default_permission_classes
from django_fieldspace.conf import get_settings
from django_fieldspace.feed import Audience, Feed
from django_fieldspace.models.state import StateSection

STATE = record(
    {
        "channel_id": STRING,
        "provider_id": STRING,
        "timestamp": STRING,
        "state": OBJECT,
        "metadata": record({"refresh_interval_seconds": POSITIVE}),
    }
)


def _permission_classes() -> list[Any]:
    if get_settings().STATE_PUBLIC:
        return [permissions.AllowAny]
    return default_permission_classes()


class StateView(EnvelopeView):
    operations = {
        "get": Operation(
            "Get the state", {200: STATE, 304: None}, parameters=PRECONDITIONS, headers=VALIDATORS
        )
    }
    permission_classes = FromSettings(_permission_classes)

    def get(
        self, request: Request, *args: Any, section: str | None = None, **kwargs: Any
    ) -> HttpResponse:
        preconditions = Preconditions.parse(request)
        owner = owner_for(request)
        stamp = _stamp_of(owner, section)
        if preconditions.fails_match(stamp):
            raise Refusal(412, "The state has changed.")
        if preconditions.fails_none_match(stamp):
            return NotModified(headers=validators(stamp))
        body = {
            "channel_id": get_settings().PROVIDER_ID,  # The protocol has had both names.
            "provider_id": get_settings().PROVIDER_ID,
            "timestamp": iso_time(stamp),
            "state": current_state(owner, section),
            "metadata": {"refresh_interval_seconds": refresh_interval(section)},
        }
        return Response(body, headers=validators(stamp))


def _stamp_of(owner: str, section: str | None) -> int:
    if section is None:
        return state_feed(owner).head().position
    row = state.visible_sections(owner, section).get(section)
    if row is not None:
        return row.sync_position
    if section in get_settings().STATE_SECTIONS:
        return 0
    raise exceptions.NotFound(f"There is no state section named {section!r}.")


def state_feed(owner: str) -> Feed[StateSection]:
    return Feed(StateSection, Audience({"", owner}))


def iso_time(stamp: int) -> str:
    moment = datetime.fromtimestamp(min(stamp / 1000, time.time()), UTC)
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ")


def refresh_interval(section: str | None = None) -> int:
    """Return the seconds between polls of a section, or the shortest of all sections."""
    settings = get_settings()
    default = settings.REFRESH_INTERVAL_SECONDS
    intervals = [
        options.get("refresh_interval_seconds", default)
        for name, options in settings.STATE_SECTIONS.items()
        if section in (None, name)
    ]
    return max(min(intervals, default=default), 1)


def current_state(owner: str, section: str | None = None) -> dict[str, Any]:
    """Return the values by section. A declared section that was never written is empty."""
    declared = [name for name in get_settings().STATE_SECTIONS if section in (None, name)]
    stored = {name: row.value for name, row in state.visible_sections(owner, section).items()}
    return {name: {} for name in declared} | stored


def owner_for(request: Request) -> str:
    user = request.user
    return state.owner_of(user) if getattr(user, "is_authenticated", False) else ""
