"""The episode actions of gpodder.net's API 2, over the same events."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain
from typing import Any

from django.http import HttpResponseBase
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import compat
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder import bookmarks, cookies, openapi, uploads
from django_fieldspace.contrib.gpodder.bodies import UploadParser
from django_fieldspace.contrib.gpodder.conf import STANDARD_ACTIONS
from django_fieldspace.contrib.gpodder.parsing import EpisodeActionFormat, Incoming
from django_fieldspace.contrib.gpodder.rendering import as_episode_action
from django_fieldspace.contrib.gpodder.streaming import streamed
from django_fieldspace.contrib.gpodder.timelines import Timeline
from django_fieldspace.contrib.gpodder.views.apps import AppDataView
from django_fieldspace.contrib.gpodder.windows import Window, feed_of
from django_fieldspace.feed.windows import between
from django_fieldspace.query import values


class EpisodeActionsView(AppDataView):
    """Upload or download episode actions, as the apps written for gpodder.net do."""

    operations = openapi.EPISODE_ACTIONS
    parser_classes: Any = (UploadParser,)

    def get(self, request: Request, username: str) -> HttpResponseBase:
        user = self.caller.user
        since = self.since()
        aggregated = self.parameter("aggregated", values.boolean)
        filters = self._filters()
        timeline = Timeline(user, feed_of(user))
        after = timeline.position_at(since)
        mark = timeline.mark_for_download()
        window = replace(Window.after(user, after), until=mark.position)
        window = window.narrowed(action__in=STANDARD_ACTIONS, **filters)
        rows = window.latest_chunks() if aggregated else window.chunks()
        chunks = (list(map(as_episode_action, chunk)) for chunk in rows)
        fields = {"timestamp": mark.last}
        response: HttpResponseBase
        if window.is_large():
            response = streamed(compat.django_request(request), fields, "actions", chunks)
        else:
            actions = list(chain.from_iterable(chunks))
            response = Response({**fields, "actions": actions})
        if request.method == "GET":
            self.set_cookie(response, cookies.SEEN_EPISODES, mark.position)
            if self.position_in(cookies.SEEN_EPISODES) is None:
                bookmarks.move(user, self._bookmark_key(), mark.position)
        return response

    def post(self, request: Request, username: str) -> Response:
        user = self.caller.user
        items = request.data
        if not isinstance(items, list):
            raise Refusal(400, "The body must be a JSON array of episode actions.")
        events = self.read_events(items, EpisodeActionFormat())
        with uploads.storing(user, events, self.caller.uploader) as receipt:
            seen = self.position_in(cookies.SEEN_EPISODES)
            if seen is None:
                seen = self._seen_without_cookie(events, receipt.step.before)
            position = bookmarks.position_after(receipt.step, seen)
            timestamp = Timeline(user, feed_of(user)).timestamp_for_upload(position)
        response = Response({"timestamp": timestamp, "update_urls": []})
        self.set_cookie(response, cookies.SEEN_EPISODES, position)
        return response

    def _bookmark_key(self) -> str:
        """A download names no device, so this goes by the application."""
        return bookmarks.key_for("episodes", self.caller.uploader)

    def _seen_without_cookie(self, events: list[Incoming], head: int) -> int | None:
        """The application's last download, or the head if only this device has written since."""
        bookmark = bookmarks.find(self.caller.user, self._bookmark_key())
        if bookmark is None:
            return None
        downloaded = bookmark.position
        named = {event.device for event in events}
        if downloaded >= head or len(named) != 1:
            return downloaded
        later = between(feed_of(self.caller.user).rows(), "sync_position", downloaded, head)
        if later.exclude(uploader=self.caller.uploader, device=named.pop()).exists():
            return downloaded
        return head

    def _filters(self) -> dict[str, str]:
        filters = {}
        for name in ("podcast", "device"):
            value = self.parameter(name, str)
            if value:
                filters[name] = value
        return filters
