"""gpodder.net's API 2 and simple API: logins, devices, subscriptions and episode actions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import Any

from django.http import HttpResponse, HttpResponseBase
from rest_framework.renderers import BaseRenderer
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace import compat
from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.media import Negotiation
from django_fieldspace.api.openapi.vocabulary import (
    BOOLEAN,
    INTEGER,
    STRING,
    Operation,
    array,
    parameter,
    record,
)
from django_fieldspace.contrib.gpodder import authentication, formats, subscriptions, timelines
from django_fieldspace.contrib.gpodder.conf import STANDARD_ACTIONS
from django_fieldspace.contrib.gpodder.events import EventRange, feed_of, storing_events
from django_fieldspace.contrib.gpodder.formats import (
    EpisodeActionFormat,
    EventsParser,
    IncomingEvent,
    as_episode_action,
    strings,
)
from django_fieldspace.contrib.gpodder.models import (
    NAME_LENGTH,
    Bookmark,
    Device,
    DeviceType,
    Subscription,
)
from django_fieldspace.contrib.gpodder.subscriptions import SubscriptionDiff
from django_fieldspace.contrib.gpodder.timelines import Timeline, user_lock
from django_fieldspace.contrib.gpodder.views import EVENT, SINCE, AppDataView, AppView, streamed
from django_fieldspace.feed.cursor import between
from django_fieldspace.query import values
from django_fieldspace.query.parameters import shorten

#: Parts of the OpenAPI descriptions.
STRINGS = array(STRING)

UPLOADED = record({"timestamp": INTEGER, "update_urls": array(STRINGS)})

DESCRIPTION = {"caption": STRING, "type": {**STRING, "enum": DeviceType.values}}

GROUPS = record({"synchronized": array(STRINGS), "not-synchronized": STRINGS})


class LoginView(AppView):
    """Check a password. The reply has the cookie, as has any reply to a password."""

    operations = {"post": Operation("Log in, and get API 2's cookie", {200: None})}

    def post(self, request: Request, username: str) -> Response:
        return Response()


class LogoutView(AppView):
    """End the login whose cookie is sent. The user's other devices stay logged in."""

    operations = {"post": Operation("End the login that API 2's cookie stands for", {200: None})}

    def post(self, request: Request, username: str) -> Response:
        self.earned_login = None
        if self.cookie_login is not None:
            authentication.end_login(self.cookie_login)
        response = Response()
        for cookie in (authentication.LOGIN, authentication.LIST_LOGIN):
            cookie.delete(response, self.mount)
        return response


# Devices


class DevicesView(AppDataView):
    """List the user's devices."""

    model = Device
    operations = {
        "get": Operation(
            "List devices",
            {200: array(record({"id": STRING, **DESCRIPTION, "subscriptions": INTEGER}))},
        )
    }

    def get(self, request: Request, username: str) -> Response:
        count = len(subscriptions.urls_of(self.caller.user))
        listed = [
            {
                "id": device.name,
                # AntennaPod offers devices by their captions alone.
                "caption": device.caption or device.name,
                "type": device.type,
                "subscriptions": count,
            }
            for device in timelines.list_devices(self.caller.user)
        ]
        return Response(listed)


class DeviceSettingsView(AppDataView):
    """Create a device, or change its caption or type."""

    model = Device
    operations = {
        "post": Operation("Create or describe a device", {200: None}, record(**DESCRIPTION))
    }

    def post(self, request: Request, username: str, device_id: str) -> Response:
        body = self.json_object('{"caption": "My phone", "type": "mobile"}')
        description = {}
        if body.get("caption") is not None:
            description["caption"] = _caption(body["caption"])
        if body.get("type") not in (None, ""):
            description["type"] = _device_type(body["type"])
        timelines.update_device(self.caller.user, self.device_id(), description)
        return Response()  # mygpoclient takes any body for a failure.


class DeviceGroupsView(AppDataView):
    """All of a user's devices share one list of subscriptions, so they are always one group."""

    model = Device
    operations = {
        "get": Operation("See which devices share subscriptions: all do", {200: GROUPS}),
        "post": Operation(
            "Ask that devices share subscriptions, as all do",
            {200: GROUPS},
            record(**{"synchronize": array(STRINGS), "stop-synchronize": STRINGS}),
        ),
    }

    def get(self, request: Request, username: str) -> Response:
        return _one_group(self._names())

    def post(self, request: Request, username: str) -> Response:
        body = self.json_object('{"synchronize": [["phone", "laptop"]]}')
        if strings(body.get("stop-synchronize"), "stop-synchronize"):
            message = "A device cannot stop synchronizing: all of a user's devices share one list."
            raise Refusal(400, message, field="stop-synchronize")
        groups = body.get("synchronize")
        if groups is None:
            groups = []
        if not isinstance(groups, list) or not all(isinstance(group, list) for group in groups):
            message = "'synchronize' must be an array of arrays of device IDs."
            raise Refusal(400, message, field="synchronize")
        names = self._names()
        asked = {name for group in groups for name in strings(group, "synchronize")}
        unknown = asked.difference(names)
        if unknown:
            message = f"You have no device with the ID {shorten(min(unknown))!r}."
            raise Refusal(400, message, field="synchronize")
        return _one_group(names)

    def _names(self) -> list[str]:
        return [device.name for device in timelines.list_devices(self.caller.user)]


def _one_group(names: list[str]) -> Response:
    if len(names) < 2:
        return Response({"synchronized": [], "not-synchronized": names})
    return Response({"synchronized": [names], "not-synchronized": []})


def _caption(value: object) -> str:
    if not isinstance(value, str) or len(value) > NAME_LENGTH:
        message = f"'caption' must be text of up to {NAME_LENGTH} characters."
        raise Refusal(400, message, field="caption")
    return value.strip()


def _device_type(value: object) -> str:
    name = str(value).strip().lower()
    if name not in DeviceType.values:
        raise Refusal(400, f"'type' must be one of {', '.join(DeviceType.values)}.", field="type")
    return name


# Episode actions and subscription changes


class EpisodeActionsView(AppDataView):
    """Upload or download episode actions, as the apps written for gpodder.net do."""

    operations = {
        "get": Operation(
            "Download episode actions",
            {200: record({"timestamp": INTEGER, "actions": array(EVENT)})},
            parameters=[
                parameter("since", SINCE, INTEGER),
                parameter("podcast", "Only this feed's."),
                parameter("device", "Only this device's."),
                parameter("aggregated", "Only each episode's latest.", BOOLEAN),
            ],
        ),
        "post": Operation(
            "Upload episode actions",
            {200: UPLOADED},
            array({**EVENT, "required": ["action", "podcast", "episode"]}),
        ),
    }
    parser_classes: Any = (EventsParser,)

    def get(self, request: Request, username: str) -> HttpResponseBase:
        user = self.caller.user
        since = self.since()
        aggregated = self.parameter("aggregated", values.boolean)
        filters = self._filters()
        timeline = Timeline(user, feed_of(user))
        after = timeline.position_at(since)
        mark = timeline.mark_for_download()
        event_range = replace(EventRange.after(user, after), until=mark.position)
        event_range = event_range.narrowed(action__in=STANDARD_ACTIONS, **filters)
        rows = event_range.latest_chunks() if aggregated else event_range.chunks()
        chunks = (list(map(as_episode_action, chunk)) for chunk in rows)
        fields = {"timestamp": mark.last}
        response: HttpResponseBase
        if event_range.is_large():
            response = streamed(compat.django_request(request), fields, "actions", chunks)
        else:
            actions = list(chain.from_iterable(chunks))
            response = Response({**fields, "actions": actions})
        if request.method == "GET":
            self.set_cookie(response, authentication.SEEN_EPISODES, mark.position)
            if self.position_in(authentication.SEEN_EPISODES) is None:
                timelines.move_bookmark(user, self._bookmark_key(), mark.position)
        return response

    def post(self, request: Request, username: str) -> Response:
        user = self.caller.user
        items = request.data
        if not isinstance(items, list):
            raise Refusal(400, "The body must be a JSON array of episode actions.")
        events = self.read_events(items, EpisodeActionFormat())
        with storing_events(user, events, self.caller.uploader) as upload:
            seen = self.position_in(authentication.SEEN_EPISODES)
            if seen is None:
                seen = self._seen_without_cookie(events, upload.span.before)
            position = timelines.position_after(upload.span, seen)
            timestamp = Timeline(user, feed_of(user)).timestamp_for_upload(position)
        response = Response({"timestamp": timestamp, "update_urls": []})
        self.set_cookie(response, authentication.SEEN_EPISODES, position)
        return response

    def _bookmark_key(self) -> str:
        """Key the bookmark by the application alone, since a download names no device."""
        return timelines.bookmark_key("episodes", self.caller.uploader)

    def _seen_without_cookie(self, events: list[IncomingEvent], head: int) -> int | None:
        """Return the app's last download, or the head if only this device has written since."""
        bookmark = timelines.find_bookmark(self.caller.user, self._bookmark_key())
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
        given = {name: self.parameter(name, str) for name in ("podcast", "device")}
        return {name: value for name, value in given.items() if value}


class SubscriptionChangesView(AppDataView):
    """Download or upload changes to the user's subscriptions, which all their devices share."""

    model = Subscription
    operations = {
        "get": Operation(
            "Download subscription changes",
            {200: record({"add": STRINGS, "remove": STRINGS, "timestamp": INTEGER})},
            parameters=[parameter("since", SINCE, INTEGER)],
        ),
        "post": Operation(
            "Upload subscription changes", {200: UPLOADED}, record(add=STRINGS, remove=STRINGS)
        ),
    }

    def get(self, request: Request, username: str, device_id: str) -> Response:
        user = self.caller.user
        key = self._bookmark_key()
        since = self.since()
        timeline = Timeline(user, subscriptions.feed_of(user))
        after = timeline.position_at(since)
        mark = timeline.mark_for_download()
        changes = subscriptions.between(user, after, mark.position)
        began = None
        if not since:  # A new app keeps its own podcasts, even those that the user once removed.
            changes = SubscriptionDiff(changes.add)
        elif changes.add or changes.remove:
            began = after
        response = Response({"add": changes.add, "remove": changes.remove, "timestamp": mark.last})
        if request.method == "GET":
            timelines.move_bookmark(user, key, mark.position, began)
            self.set_cookie(response, authentication.SEEN_SUBSCRIPTIONS, mark.position)
        return response

    def post(self, request: Request, username: str, device_id: str) -> Response:
        user = self.caller.user
        key = self._bookmark_key()
        changes = self._uploaded()
        with user_lock(user):
            timelines.register_devices(user, {device_id})
            bookmark = timelines.find_bookmark(user, key)
            needs_echo = self._reverses_download(changes, bookmark)
            applied = subscriptions.apply(user, changes)
            position = timelines.position_after(applied.span, self._seen(bookmark))
            if needs_echo:
                position = min(position, applied.span.before)
            timestamp = Timeline(user, subscriptions.feed_of(user)).timestamp_for_upload(position)
            timelines.move_bookmark(user, key, position)
        update_urls = list(applied.rewritten.items())
        response = Response({"timestamp": timestamp, "update_urls": update_urls})
        self.set_cookie(response, authentication.SEEN_SUBSCRIPTIONS, position)
        return response

    def _bookmark_key(self) -> str:
        return timelines.bookmark_key("subscriptions", self.caller.uploader, self.device_id())

    def _reverses_download(self, changes: SubscriptionDiff, bookmark: Bookmark | None) -> bool:
        """Whether the upload undoes part of the app's last download.

        Kasts applies a download over its own unsent changes, and then sends them all the same. It
        agrees with the server again only if its next download has them.
        """
        if bookmark is None or bookmark.began is None:
            return False
        downloaded = subscriptions.between(self.caller.user, bookmark.began, bookmark.position)
        return changes.reverses(downloaded)

    def _seen(self, bookmark: Bookmark | None) -> int | None:
        """Return the lower of the cookie's and the bookmark's positions.

        Two devices can share an ID, and one program's cookies can serve two IDs.
        """
        cookie = self.position_in(authentication.SEEN_SUBSCRIPTIONS)
        if bookmark is None:
            return cookie
        return bookmark.position if cookie is None else min(cookie, bookmark.position)

    def _uploaded(self) -> SubscriptionDiff:
        example = '{"add": ["https://example.org/feed.xml"], "remove": []}'
        body = self.json_object(example)
        if "add" not in body and "remove" not in body:
            raise Refusal(400, f"The body must have 'add' or 'remove', as in {example}.")
        changes = SubscriptionDiff(
            strings(body.get("add"), "add"), strings(body.get("remove"), "remove")
        )
        both = set(changes.add) & set(changes.remove)
        if both:
            message = f"{shorten(min(both))!r} is in both 'add' and 'remove'."
            raise Refusal(400, message, field="remove")
        return changes


# The simple API: the user's whole list of subscriptions


class ListView(AppDataView):
    model = Subscription
    login_cookie = authentication.LIST_LOGIN
    writing_methods = ("PUT",)

    def put(self, request: Request, username: str, device_id: str) -> Response:
        user = self.caller.user
        name = self.device_id()
        urls = strings(request.data)
        # The reply has no body, in which to say that a URL was left out.
        for index, url in enumerate(urls):
            if formats.clean_url(url) is None:
                message = (
                    f"The podcast at index {index}, {shorten(url)!r}, {formats.FEED_URL_RULE}."
                )
                raise Refusal(400, message, index=index)
        with user_lock(user):
            timelines.register_devices(user, {name})
            subscriptions.replace(user, urls)
        return Response()


class JSONListView(ListView):
    """Get or replace the user's subscriptions, as an array of URLs."""

    operations = {
        "get": Operation("Get the subscriptions", {200: STRINGS}),
        "put": Operation("Replace the subscriptions", {200: None}, STRINGS),
    }

    def get(self, request: Request, **names: str) -> Response:
        return Response(subscriptions.urls_of(self.caller.user))


class OPMLParser(media.JSONParser):
    """Parses OPML within a JSON body's limits. Every body from an app is labelled as JSON."""

    def load(self, raw: bytes, media_type: str) -> list[str]:
        return formats.parse_opml(raw)


class ByExtension(Negotiation):
    """Ignores ``Accept``: OPML has several media types, and the URL has chosen. Errors are JSON."""

    def select_renderer(
        self, request: Request, renderers: Iterable[BaseRenderer], format_suffix: str | None = None
    ) -> tuple[BaseRenderer, str]:
        [renderer] = renderers
        return renderer, renderer.media_type


class OPMLListView(ListView):
    """Get or replace the user's subscriptions, as an OPML file."""

    operations = {
        "get": Operation("Get the subscriptions as OPML", {200: STRING}, media_type=formats.OPML),
        "put": Operation(
            "Replace the subscriptions with those in an OPML file",
            {200: None},
            other_bodies={formats.OPML: STRING},
        ),
    }
    parser_classes: Any = (OPMLParser,)
    content_negotiation_class = ByExtension

    def get(self, request: Request, **names: str) -> HttpResponse:
        document = formats.render_opml(subscriptions.urls_of(self.caller.user))
        return HttpResponse(document, content_type=f"{formats.OPML}; charset=utf-8")

    def put(self, request: Request, username: str, device_id: str) -> Response:
        if request.stream is None:
            raise Refusal(400, "The body must be an OPML file.")
        return super().put(request, username, device_id)
