"""The Events API: uploads, downloads, prepared responses and an application's standing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict
from datetime import UTC
from itertools import chain
from typing import Any
from urllib.parse import unquote

from django.http import HttpResponseBase
from django.urls import reverse
from rest_framework import exceptions
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import compat
from django_fieldspace.api.http.errors import Problem, Refusal
from django_fieldspace.api.http.messages import absolute_url
from django_fieldspace.api.openapi.vocabulary import (
    BOOLEAN,
    INTEGER,
    OBJECT,
    STRING,
    Operation,
    array,
    nullable,
    parameter,
    record,
)
from django_fieldspace.contrib.gpodder import clients, formats, timelines
from django_fieldspace.contrib.gpodder.clients import KEY_HEADER, application_of
from django_fieldspace.contrib.gpodder.conf import get_gpodder_settings
from django_fieldspace.contrib.gpodder.events import (
    EventRange,
    PreparedResponse,
    feed_of,
    note_delivery,
    store_events,
)
from django_fieldspace.contrib.gpodder.formats import EventFormat, IncomingEvent, as_event
from django_fieldspace.contrib.gpodder.models import ConductRule, Device, Violation
from django_fieldspace.contrib.gpodder.views import EVENT, SINCE, GpodderView, UserView, streamed
from django_fieldspace.query import values
from django_fieldspace.query.parameters import QueryError

SHAPE = 'The body must be a JSON object of the form {"events": [...]}.'

#: Parts of the OpenAPI descriptions.
EVENTS = record({"since": INTEGER, "timestamp": INTEGER, "events": array(EVENT)})

EVENTS_OR_LINK = {200: EVENTS, 303: record({"location": STRING})}

KEY = parameter("X-Client-Key", "The key of a registered application.", location="header")

STANDING = {"name": STRING, "blocked": BOOLEAN, "reason": nullable(STRING), "limits": OBJECT}


class DownloadView(compat.WithModelPermissions, UserView):
    def answer(self, event_range: EventRange, device: int | None = None) -> Response:
        """Return the events, or a redirect to them if they are many."""
        if event_range.is_large():
            return self._redirect_to(PreparedResponse.of(event_range, device))
        events = list(chain.from_iterable(_events(event_range)))
        return Response({**_bounds(event_range), "events": events})

    def _redirect_to(self, prepared: PreparedResponse) -> Response:
        assert self.request.resolver_match is not None
        name = f"{self.request.resolver_match.namespace}:response"
        path = reverse(name, args=[self.kwargs["username"], prepared.id_for(self.caller.user)])
        url = absolute_url(self.request, unquote(path))
        headers = {"Location": url, "Link": f'<{url}>; rel="related"'}
        return Response({"location": url}, 303, headers=headers)


class EventsView(DownloadView):
    """Upload episode events, or download those that were uploaded after `since`."""

    operations = {
        "get": Operation(
            "Download events",
            EVENTS_OR_LINK,
            parameters=[parameter("since", SINCE, INTEGER, required=True), KEY],
        ),
        "post": Operation(
            "Upload events", {204: None}, record({"events": array(EVENT)}), parameters=[KEY]
        ),
    }

    def get(self, request: Request, username: str) -> Response:
        try:
            since = self.parameter("since", values.stamp)
            if since is None:
                problem = "it is required. Send the last response's timestamp, or 0 for everything."
                raise QueryError("since", problem)
        except QueryError:
            detail = "'since' must be the last response's timestamp, or 0."
            clients.record_violation(self.caller, ConductRule.MISSING_SINCE, detail)
            raise
        return self.answer(EventRange.after(self.caller.user, since))

    def post(self, request: Request, username: str) -> Response:
        events = self._uploaded(request)
        upload = store_events(self.caller.user, events, self.caller.uploader)
        if upload.foreign:
            detail = (
                f"Events that came from another device: {len(upload.foreign)}, "
                f"the first at index {upload.foreign[0]}."
            )
            clients.record_violation(self.caller, ConductRule.REUPLOAD, detail)
        return Response(status=204)

    def _uploaded(self, request: Request) -> list[IncomingEvent]:
        try:
            body = request.data
            if not isinstance(body, dict) or not isinstance(body.get("events"), list):
                raise Refusal(400, SHAPE, field="events")
            events = self.read_events(body["events"], EventFormat())
        except Refusal as error:
            if error.status_code == 400:
                # The parser's messages quote the body, which a report must not.
                detail = "The body is not JSON that can be stored."
                if error.details:
                    detail = str(error.detail)
                clients.record_violation(self.caller, ConductRule.INVALID_EVENT, detail)
            raise
        if not events:
            message = "'events' is empty. Upload only when there is an event to send."
            clients.record_violation(self.caller, ConductRule.EMPTY_LIST, message)
            raise Refusal(400, message, field="events")
        return events


class DeviceEventsView(DownloadView):
    """Download the events that a device has not been sent yet. `reset=true` starts it again."""

    operations = {
        "get": Operation(
            "Download the events that a device has not been sent",
            EVENTS_OR_LINK,
            parameters=[parameter("reset", "Start again from the first event.", BOOLEAN), KEY],
        )
    }
    writing_methods = ("GET",)

    def get(self, request: Request, username: str, device_id: str) -> Response:
        user = self.caller.user
        reset = self.parameter("reset", values.boolean)
        name = self.device_id()
        if "since" in request.query_params:
            problem = "the server keeps a device's timestamp. Leave it out, or use the events URL."
            raise QueryError("since", problem)
        if request.method == "HEAD":
            return self.answer(self._unsent(timelines.find_device(user, name), reset))
        while True:  # A pass is repeated only when another request for this device has succeeded.
            device = timelines.get_or_create_device(user, name)
            event_range = self._unsent(device, reset)
            response = self.answer(event_range, device.pk)
            # A redirect delivers nothing, but a reset must hold even if the link is never followed.
            cursor = event_range.until if response.status_code == 200 else event_range.since
            if timelines.move_device(device, cursor):
                return response

    def _unsent(self, device: Device | None, reset: bool | None) -> EventRange:
        since = 0 if device is None or reset else device.cursor
        return EventRange.after(self.caller.user, since)


class PreparedEventsView(compat.WithModelPermissions, UserView):
    """Download the events that a 303 pointed to."""

    operations = {"get": Operation("Download a prepared response", {200: EVENTS}, parameters=[KEY])}

    def get(self, request: Request, username: str, response_id: str) -> HttpResponseBase:
        prepared = PreparedResponse.from_id(self.caller.user, response_id)
        if prepared is None:
            raise exceptions.NotFound("There is no prepared response with this id.")
        feed = feed_of(self.caller.user)
        head = feed.head()
        if prepared.expired or not head.limits["reset"] <= prepared.until <= head.clock:
            message = "This prepared response has expired. Repeat the request that led here."
            raise Refusal(410, message)
        event_range = EventRange(prepared.since, prepared.until, feed.rows())
        return streamed(
            compat.django_request(request),
            _bounds(event_range),
            "events",
            _events(event_range),
            lambda: note_delivery(prepared),
        )

    def error_body(self, problem: Problem) -> dict[str, Any]:
        body = problem.body()
        if problem.status == 410:  # The usual code would tell the client to drop what it has.
            body["error"]["code"] = "expired"
        return body


def _bounds(event_range: EventRange) -> dict[str, int]:
    return {"since": event_range.since, "timestamp": event_range.until}


def _events(event_range: EventRange) -> Iterator[list[dict[str, Any]]]:
    for chunk in event_range.chunks():
        yield [as_event(row) for row in chunk]


class ClientStatusView(GpodderView):
    """Whether the application whose key is in `X-Client-Key` is blocked,
    and the rules that it broke.
    """

    operations = {
        "get": Operation(
            "Get an application's standing",
            {200: record({**STANDING, "days": array(OBJECT), "reports": array(OBJECT)})},
            parameters=[{**KEY, "required": True}],
        )
    }
    # The key ships inside the application, so nothing here names a user or shows what one sent.
    authentication_classes = ()
    permission_classes = ()

    def get(self, request: Request) -> Response:
        application = application_of(compat.django_request(request))
        if application is None:
            message = f"Send the application's key in the {KEY_HEADER} header."
            raise Refusal(403, message, reason="missing_key")
        settings = get_gpodder_settings()
        reports = [_describe(report) for report in clients.reports(application)]
        return Response(
            {
                "name": application.name,
                "blocked": bool(application.blocked_because),
                "reason": application.blocked_because or None,
                "limits": {
                    "violations_per_day": settings.VIOLATIONS_PER_DAY,
                    "days": settings.VIOLATION_DAYS,
                    "window_days": settings.VIOLATION_WINDOW_DAYS,
                },
                "days": [asdict(day) for day in clients.recent_days(application)],
                "reports": reports,
            }
        )


def _describe(report: Violation) -> dict[str, str]:
    recorded = formats.microseconds(report.recorded.astimezone(UTC))
    return {"time": formats.rfc3339(recorded), "rule": report.rule, "detail": report.detail}
