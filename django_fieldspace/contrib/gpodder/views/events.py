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
from django_fieldspace.contrib.gpodder import clients, openapi, parsing, timelines, uploads
from django_fieldspace.contrib.gpodder.clients import KEY_HEADER, application_of
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Device, Rule, Violation
from django_fieldspace.contrib.gpodder.parsing import EventFormat, Incoming
from django_fieldspace.contrib.gpodder.rendering import as_event, streamed
from django_fieldspace.contrib.gpodder.timelines import Prepared, Window, feed_of
from django_fieldspace.contrib.gpodder.views.base import GpodderView, UserView
from django_fieldspace.query import values
from django_fieldspace.query.parameters import QueryError

# The Events API: uploads, downloads after a timestamp or for a device, and prepared responses.

SHAPE = 'The body must be a JSON object of the form {"events": [...]}.'


class DownloadView(compat.WithModelPermissions, UserView):
    def answer(self, window: Window, device: int | None = None) -> Response:
        """The events, or a redirect to them if they are many."""
        if window.is_large():
            return self._redirect_to(Prepared.of(window, device))
        events = list(chain.from_iterable(_events(window)))
        return Response({**_span(window), "events": events})

    def _redirect_to(self, prepared: Prepared) -> Response:
        assert self.request.resolver_match is not None
        name = f"{self.request.resolver_match.namespace}:response"
        path = reverse(name, args=[self.kwargs["username"], prepared.id_for(self.caller.user)])
        url = absolute_url(self.request, unquote(path))
        headers = {"Location": url, "Link": f'<{url}>; rel="related"'}
        return Response({"location": url}, 303, headers=headers)


class EventsView(DownloadView):
    """Upload episode events, or download those that were uploaded after `since`."""

    operations = openapi.EVENTS

    def get(self, request: Request, username: str) -> Response:
        try:
            since = self.parameter("since", values.stamp)
            if since is None:
                problem = "it is required. Send the last response's timestamp, or 0 for everything."
                raise QueryError("since", problem)
        except QueryError:
            detail = "'since' must be the last response's timestamp, or 0."
            clients.record(self.caller, Rule.MISSING_SINCE, detail)
            raise
        return self.answer(Window.after(self.caller.user, since))

    def post(self, request: Request, username: str) -> Response:
        events = self._uploaded(request)
        receipt = uploads.store(self.caller.user, events, self.caller.uploader)
        if receipt.foreign:
            detail = (
                f"Events that came from another device: {len(receipt.foreign)}, "
                f"the first at index {receipt.foreign[0]}."
            )
            clients.record(self.caller, Rule.REUPLOAD, detail)
        return Response(status=204)

    def _uploaded(self, request: Request) -> list[Incoming]:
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
                clients.record(self.caller, Rule.INVALID_EVENT, detail)
            raise
        if not events:
            message = "'events' is empty. Upload only when there is an event to send."
            clients.record(self.caller, Rule.EMPTY_LIST, message)
            raise Refusal(400, message, field="events")
        return events


class DeviceEventsView(DownloadView):
    """Download the events that a device has not been sent yet. `reset=true` starts it again."""

    operations = openapi.DEVICE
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
            device = timelines.find_or_create(user, name)
            window = self._unsent(device, reset)
            response = self.answer(window, device.pk)
            # A redirect delivers nothing, but a reset must hold even if the link is never followed.
            cursor = window.until if response.status_code == 200 else window.since
            if timelines.move_device(device, cursor):
                return response

    def _unsent(self, device: Device | None, reset: bool | None) -> Window:
        if device is None or reset:
            return Window.after(self.caller.user, 0)
        return Window.after(self.caller.user, device.cursor)


class PreparedEventsView(compat.WithModelPermissions, UserView):
    """Download the events that a 303 pointed to."""

    operations = openapi.PREPARED

    def get(self, request: Request, username: str, response_id: str) -> HttpResponseBase:
        prepared = Prepared.from_id(self.caller.user, response_id)
        if prepared is None:
            raise exceptions.NotFound("There is no prepared response with this id.")
        feed = feed_of(self.caller.user)
        head = feed.head()
        if prepared.expired or not head.limits["reset"] <= prepared.until <= head.clock:
            message = "This prepared response has expired. Repeat the request that led here."
            raise Refusal(410, message)
        window = Window(prepared.since, prepared.until, feed.rows())
        return streamed(
            compat.django_request(request),
            _span(window),
            "events",
            _events(window),
            lambda: timelines.note_delivery(prepared),
        )

    def error_body(self, problem: Problem) -> dict[str, Any]:
        body = problem.body()
        if problem.status == 410:  # The usual code would tell the client to drop what it has.
            body["error"]["code"] = "expired"
        return body


def _span(window: Window) -> dict[str, int]:
    return {"since": window.since, "timestamp": window.until}


def _events(window: Window) -> Iterator[list[dict[str, Any]]]:
    for chunk in window.chunks():
        yield [as_event(row) for row in chunk]


# An application's standing, for whoever holds its key.


class ClientStatusView(GpodderView):
    """Whether the application whose key is in `X-Client-Key` is blocked,
    and the rules that it broke.
    """

    operations = openapi.STATUS
    # The key ships inside the application, so nothing here names a user or shows what one sent.
    authentication_classes = ()
    permission_classes = ()

    def get(self, request: Request) -> Response:
        application = application_of(compat.django_request(request))
        if application is None:
            message = f"Send the application's key in the {KEY_HEADER} header."
            raise Refusal(403, message, reason="missing_key")
        settings = gpodder_settings()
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
    recorded = parsing.microseconds(report.recorded.astimezone(UTC))
    return {"time": parsing.rfc3339(recorded), "rule": report.rule, "detail": report.detail}
