"""The simple API: the user's whole list of subscriptions, as JSON or OPML."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.db import models
from django.http import HttpResponse
from rest_framework.renderers import BaseRenderer
from rest_framework.request import Request
from rest_framework.response import Response

from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.negotiation import Negotiation
from django_fieldspace.contrib.gpodder import (
    cookies,
    devices,
    feed_urls,
    openapi,
    opml,
    subscriptions,
)
from django_fieldspace.contrib.gpodder.models import Subscription
from django_fieldspace.contrib.gpodder.parsing import strings
from django_fieldspace.contrib.gpodder.turns import turn_of
from django_fieldspace.contrib.gpodder.views.apps import AppDataView
from django_fieldspace.query.parameters import shorten


class ListView(AppDataView):
    login_cookie = cookies.LIST_LOGIN
    writing_methods = ("PUT",)

    def get_queryset(self) -> models.QuerySet[Subscription]:
        return Subscription.objects.none()

    def put(self, request: Request, username: str, device_id: str) -> Response:
        user = self.caller.user
        name = self.device_id()
        urls = strings(request.data)
        # The reply has no body, in which to say that a URL was left out.
        for index, url in enumerate(urls):
            if feed_urls.cleaned(url) is None:
                message = f"The podcast at index {index}, {shorten(url)!r}, {feed_urls.RULE}."
                raise Refusal(400, message, index=index)
        with turn_of(user):
            devices.register(user, {name})
            subscriptions.replace(user, urls)
        return Response()


class JSONListView(ListView):
    """Get or replace the user's subscriptions, as an array of URLs."""

    operations = openapi.JSON_LIST

    def get(self, request: Request, **names: str) -> Response:
        return Response(subscriptions.urls_of(self.caller.user))


class OPMLParser(media.JSONParser):
    """Has the limits of a JSON body, and takes its label, as every body from an app does."""

    def load(self, raw: bytes, media_type: str) -> list[str]:
        return opml.read(raw)


class ByExtension(Negotiation):
    """OPML has several media types, and the URL has said what is wanted. Errors are JSON."""

    def select_renderer(
        self, request: Request, renderers: Iterable[BaseRenderer], format_suffix: str | None = None
    ) -> tuple[BaseRenderer, str]:
        [renderer] = renderers
        return renderer, renderer.media_type


class OPMLListView(ListView):
    """Get or replace the user's subscriptions, as an OPML file."""

    operations = openapi.OPML_LIST
    parser_classes: Any = (OPMLParser,)
    content_negotiation_class = ByExtension

    def get(self, request: Request, **names: str) -> HttpResponse:
        document = opml.write(subscriptions.urls_of(self.caller.user))
        return HttpResponse(document, content_type=f"{opml.MEDIA_TYPE}; charset=utf-8")

    def put(self, request: Request, username: str, device_id: str) -> Response:
        if request.stream is None:
            raise Refusal(400, "The body must be an OPML file.")
        return super().put(request, username, device_id)
