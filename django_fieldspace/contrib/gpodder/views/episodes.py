"""The episode actions of gpodder.net's API 2, over the same events."""

from __future__ import annotations

import contextlib
from typing import Any

from django.http import HttpResponseBase
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api import media
from django_fieldspace.api.errors import Refusal
from django_fieldspace.api.views import FromSettings
from django_fieldspace.contrib.gpodder import openapi, uploads
from django_fieldspace.contrib.gpodder.authentication import app_authentication_classes, remember_login, set_app_cookie
from django_fieldspace.contrib.gpodder.conf import STANDARD_ACTIONS, gpodder_settings
from django_fieldspace.contrib.gpodder.parsing import EpisodeActionReader
from django_fieldspace.contrib.gpodder.rendering import as_episode_action
from django_fieldspace.contrib.gpodder.streaming import streamed
from django_fieldspace.contrib.gpodder.views.base import UserView
from django_fieldspace.contrib.gpodder.windows import Window
from django_fieldspace.query import values

#: The timestamp that this app was last given.
SEEN_COOKIE = "gpodder_seen"


class EpisodeActionsView(UserView):
    """Upload or download episode actions, as the apps written for gpodder.net do."""

    operations = openapi.EPISODE_ACTIONS
    authentication_classes = FromSettings(app_authentication_classes)

    #: Set once the request is authenticated.
    _user: Any = None

    def prepare_body(self, request: Request) -> None:
        """The body is JSON whatever its label says. mygpoclient's says that it is a form."""
        _, semicolon, options = request.META.get("CONTENT_TYPE", "").partition(";")
        request.META["CONTENT_TYPE"] = media.JSON + semicolon + options

    def perform_authentication(self, request: Request) -> None:
        self._user = request.user

    def get(self, request: Request, username: str) -> HttpResponseBase:
        since, aggregated = self.parameter("since", values.stamp), self.parameter("aggregated", values.boolean)
        filters = {name: value for name in ("podcast", "device") if (value := self.parameter(name, str))}
        window = Window.after(self.caller.user, since or 0).narrowed(action__in=STANDARD_ACTIONS, **filters)
        rows = window.latest_chunks() if aggregated else window.chunks()
        chunks = ([as_episode_action(row) for row in chunk] for chunk in rows)
        response: HttpResponseBase
        if window.exceeds(gpodder_settings().MAX_INLINE_EVENTS):
            response = streamed(request._request, {"timestamp": window.until}, "actions", chunks)
        else:
            response = Response({"timestamp": window.until, "actions": [item for chunk in chunks for item in chunk]})
        if request.method == "GET":
            set_app_cookie(request._request, response, SEEN_COOKIE, str(window.until))
        return response

    def post(self, request: Request, username: str) -> Response:
        if not isinstance(items := request.data, list):
            raise Refusal(400, "The body must be a JSON array of episode actions.")
        receipt = uploads.store(self.caller.user, self.read_events(items, EpisodeActionReader()), self.caller.uploader)
        # Apps download, upload, and take this timestamp as their next `since`. If another device
        # uploaded in between, the head would make them skip its events, so they stay where they were.
        seen = self._seen(request)
        timestamp = seen if seen is not None and seen < receipt.before else receipt.after
        response = Response({"timestamp": timestamp, "update_urls": []})
        if seen is not None:
            set_app_cookie(request._request, response, SEEN_COOKIE, str(timestamp))
        return response

    def finalize_response(self, request: Request, response: Response, *args: Any, **kwargs: Any) -> Response:
        if self._user is not None:  # On a refusal too, or each one would use up a challenge.
            remember_login(request, self._user, response)
        return super().finalize_response(request, response, *args, **kwargs)

    def _seen(self, request: Request) -> int | None:
        with contextlib.suppress(ValueError):
            return values.stamp(request.COOKIES.get(SEEN_COOKIE, ""))
        return None
