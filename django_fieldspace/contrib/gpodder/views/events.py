"""The Events API: uploads, downloads after a timestamp or for a device, and prepared responses."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from django.http import HttpResponseBase
from django.urls import reverse
from rest_framework import exceptions
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api.errors import Problem, Refusal
from django_fieldspace.api.pagination import absolute_url
from django_fieldspace.contrib.gpodder import conduct, devices, openapi, uploads
from django_fieldspace.contrib.gpodder.conf import gpodder_settings
from django_fieldspace.contrib.gpodder.models import Rule
from django_fieldspace.contrib.gpodder.parsing import DEVICE_ID, DEVICE_RULE, EventReader, Incoming
from django_fieldspace.contrib.gpodder.prepared import Prepared
from django_fieldspace.contrib.gpodder.rendering import as_event
from django_fieldspace.contrib.gpodder.streaming import streamed
from django_fieldspace.contrib.gpodder.views.base import UserView
from django_fieldspace.contrib.gpodder.windows import Window, feed_of
from django_fieldspace.query import values
from django_fieldspace.query.parameters import QueryError

SHAPE = 'The body must be a JSON object of the form {"events": [...]}.'


class DownloadView(UserView):
    def answer(self, window: Window, device: int | None = None) -> Response:
        """The events, or a redirect to them if they are many."""
        if not window.exceeds(gpodder_settings().MAX_INLINE_EVENTS):
            return Response({**_span(window), "events": [event for chunk in _events(window) for event in chunk]})
        assert self.request.resolver_match is not None
        name = f"{self.request.resolver_match.namespace}:response"
        path = reverse(name, args=[self.kwargs["username"], Prepared.of(window, device).id_for(self.caller.user)])
        url = absolute_url(self.request, unquote(path))
        return Response({"location": url}, 303, headers={"Location": url, "Link": f'<{url}>; rel="related"'})


class EventsView(DownloadView):
    """Upload episode events, or download those that were uploaded after `since`."""

    operations = openapi.EVENTS

    def get(self, request: Request, username: str) -> Response:
        try:
            if (since := self.parameter("since", values.stamp)) is None:
                raise QueryError("since", "it is required. Send the last response's timestamp, or 0 for everything.")
        except QueryError:
            conduct.record(self.caller, Rule.MISSING_SINCE, "'since' must be the last response's timestamp, or 0.")
            raise
        return self.answer(Window.after(self.caller.user, since))

    def post(self, request: Request, username: str) -> Response:
        receipt = uploads.store(self.caller.user, self._uploaded(request), self.caller.uploader)
        if foreign := receipt.foreign:
            detail = f"Events that came from another device: {len(foreign)}, the first at index {foreign[0]}."
            conduct.record(self.caller, Rule.REUPLOAD, detail)
        return Response(status=204)

    def _uploaded(self, request: Request) -> list[Incoming]:
        try:
            body = request.data
            if not isinstance(body, dict) or not isinstance(items := body.get("events"), list):
                raise Refusal(400, SHAPE, field="events")
            events = self.read_events(items, EventReader())
        except Refusal as error:
            if error.status_code == 400:
                # The parser's messages quote the body, which a report must not.
                detail = str(error.detail) if error.details else "The body is not JSON that can be stored."
                conduct.record(self.caller, Rule.INVALID_EVENT, detail)
            raise
        if not events:
            message = "'events' is empty. Upload only when there is an event to send."
            conduct.record(self.caller, Rule.EMPTY_LIST, message)
            raise Refusal(400, message, field="events")
        return events


class DeviceEventsView(DownloadView):
    """Download the events that a device has not been sent yet. `reset=true` starts it again."""

    operations = openapi.DEVICE
    writing_methods = ("GET",)

    def get(self, request: Request, username: str, device_id: str) -> Response:
        user, reset = self.caller.user, self.parameter("reset", values.boolean)
        if not DEVICE_ID.fullmatch(device_id):
            raise Refusal(400, f"The device ID {DEVICE_RULE}.", field="device")
        if "since" in request.query_params:
            raise QueryError("since", "the server keeps a device's timestamp. Leave it out, or use the events URL.")
        if request.method == "HEAD":
            known = devices.find(user, device_id)
            return self.answer(Window.after(user, known.cursor if known and not reset else 0))
        while True:  # A pass is repeated only when another request for this device has succeeded.
            device = devices.find_or_create(user, device_id)
            window = Window.after(user, 0 if reset else device.cursor)
            response = self.answer(window, device.pk)
            # A redirect delivers nothing, but a reset must hold even if the link is never followed.
            if devices.move(device, window.until if response.status_code == 200 else window.since):
                return response


class PreparedEventsView(UserView):
    """Download the events that a 303 pointed to."""

    operations = openapi.PREPARED

    def get(self, request: Request, username: str, response_id: str) -> HttpResponseBase:
        if (prepared := Prepared.from_id(self.caller.user, response_id)) is None:
            raise exceptions.NotFound("There is no prepared response with this id.")
        feed = feed_of(self.caller.user)
        if prepared.expired or prepared.until < feed.head().limits["reset"]:
            raise Refusal(410, "This prepared response has expired. Repeat the request that led here.")
        window = Window(prepared.since, prepared.until, feed.rows())
        return streamed(
            request._request, _span(window), "events", _events(window), lambda: devices.note_delivery(prepared)
        )

    def error_body(self, problem: Problem) -> dict[str, Any]:
        body = problem.body()
        if problem.status == 410:  # The usual code would tell the client to drop what it has.
            body["error"]["code"] = "expired"
        return body


def _span(window: Window) -> dict[str, int]:
    return {"since": window.since, "timestamp": window.until}


def _events(window: Window) -> Iterator[list[dict[str, Any]]]:
    return ([as_event(row) for row in chunk] for chunk in window.chunks())
