"""API 2's subscription changes."""

from __future__ import annotations

from django.db import models
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.contrib.gpodder import bookmarks, cookies, devices, openapi, subscriptions
from django_fieldspace.contrib.gpodder.models import Bookmark, Subscription
from django_fieldspace.contrib.gpodder.parsing import strings
from django_fieldspace.contrib.gpodder.subscriptions import Changes
from django_fieldspace.contrib.gpodder.timelines import Timeline
from django_fieldspace.contrib.gpodder.turns import turn_of
from django_fieldspace.contrib.gpodder.views.apps import AppDataView
from django_fieldspace.query.parameters import shorten


class SubscriptionChangesView(AppDataView):
    """Download or upload changes to the user's subscriptions, which all their devices share."""

    operations = openapi.SUBSCRIPTION_CHANGES

    def get_queryset(self) -> models.QuerySet[Subscription]:
        return Subscription.objects.none()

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
            changes = Changes(changes.add)
        elif changes.add or changes.remove:
            began = after
        response = Response({"add": changes.add, "remove": changes.remove, "timestamp": mark.last})
        if request.method == "GET":
            bookmarks.move(user, key, mark.position, began)
            self.set_cookie(response, cookies.SEEN_SUBSCRIPTIONS, mark.position)
        return response

    def post(self, request: Request, username: str, device_id: str) -> Response:
        user = self.caller.user
        key = self._bookmark_key()
        changes = self._uploaded()
        with turn_of(user):
            devices.register(user, {device_id})
            bookmark = bookmarks.find(user, key)
            needs_echo = self._reverses_download(changes, bookmark)
            outcome = subscriptions.apply(user, changes)
            position = bookmarks.position_after(outcome.step, self._seen(bookmark))
            if needs_echo:
                position = min(position, outcome.step.before)
            timestamp = Timeline(user, subscriptions.feed_of(user)).timestamp_for_upload(position)
            bookmarks.move(user, key, position)
        update_urls = list(outcome.rewritten.items())
        response = Response({"timestamp": timestamp, "update_urls": update_urls})
        self.set_cookie(response, cookies.SEEN_SUBSCRIPTIONS, position)
        return response

    def _bookmark_key(self) -> str:
        return bookmarks.key_for("subscriptions", self.caller.uploader, self.device_id())

    def _reverses_download(self, changes: Changes, bookmark: Bookmark | None) -> bool:
        """Kasts applies a download over its own unsent changes, and then sends them all the same.

        It agrees with the server again only if its next download has them.
        """
        if bookmark is None or bookmark.began is None:
            return False
        downloaded = subscriptions.between(self.caller.user, bookmark.began, bookmark.position)
        return changes.reverses(downloaded)

    def _seen(self, bookmark: Bookmark | None) -> int | None:
        """Two devices can share an ID, and one program's cookies can serve two IDs."""
        cookie = self.position_in(cookies.SEEN_SUBSCRIPTIONS)
        if bookmark is None:
            return cookie
        if cookie is None:
            return bookmark.position
        return min(cookie, bookmark.position)

    def _uploaded(self) -> Changes:
        example = '{"add": ["https://example.org/feed.xml"], "remove": []}'
        body = self.json_object(example)
        if "add" not in body and "remove" not in body:
            raise Refusal(400, f"The body must have 'add' or 'remove', as in {example}.")
        changes = Changes(strings(body.get("add"), "add"), strings(body.get("remove"), "remove"))
        both = set(changes.add) & set(changes.remove)
        if both:
            message = f"{shorten(min(both))!r} is in both 'add' and 'remove'."
            raise Refusal(400, message, field="remove")
        return changes
