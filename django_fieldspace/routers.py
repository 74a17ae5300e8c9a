"""The router that gives registered viewsets their URLs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from django.urls import URLPattern, re_path
from rest_framework.routers import Route, SimpleRouter

from django_fieldspace.api.batch import BatchView
from django_fieldspace.api.fallback import Fallback
from django_fieldspace.api.health import HealthView
from django_fieldspace.api.state import StateView
from django_fieldspace.api.viewsets import ReadOnlyResourceViewSet
from django_fieldspace.live.tickets import TicketView
from django_fieldspace.live.views import StateStreamView, stream_viewset
from django_fieldspace.models.state import NAME

__all__ = ["FieldSpaceRouter"]

TRANSPORTS = (("stream", False), ("ws", True))


class RecordRouter(SimpleRouter):
    """The routes of the records alone, each with or without a trailing slash."""

    def __init__(self) -> None:
        super().__init__()
        self.trailing_slash = "/?"

    def get_routes(self, viewset: Any) -> list[Route]:
        routes = super().get_routes(viewset)
        if getattr(viewset, "allow_collection_delete", False):
            routes[0] = routes[0]._replace(mapping={**routes[0].mapping, "delete": "destroy_collection"})
        return routes


class FieldSpaceRouter(RecordRouter):
    """Adds each collection's streams, then ``state``, ``batch``, ``ticket`` and ``health``.

    A collection registered under one of those names takes its place. Unknown paths get the error envelope.
    """

    def get_urls(self) -> list[Any]:
        records = super().get_urls()
        state = [
            re_path(r"^state/?$", StateView.as_view(), name="fieldspace-state"),
            re_path(rf"^state/(?P<section>{NAME})/?$", StateView.as_view()),
        ]
        reachable = [*records, *state]
        return [
            *self._stream_urls(),
            *records,
            *(re_path(rf"^state/{name}/?$", StateStreamView.as_view(websocket=ws)) for name, ws in TRANSPORTS),
            *state,
            re_path(r"^batch/?$", BatchView.as_view(patterns=reachable), name="fieldspace-batch"),
            re_path(r"^ticket/?$", TicketView.as_view(patterns=reachable), name="fieldspace-ticket"),
            re_path(r"^health/?$", HealthView.as_view(), name="fieldspace-health"),
            Fallback(),
        ]

    def _stream_urls(self) -> Iterator[URLPattern]:
        for prefix, viewset, basename in self.registry:
            if issubclass(viewset, ReadOnlyResourceViewSet):
                streaming = stream_viewset(viewset)
                for name, websocket in TRANSPORTS:
                    view = streaming.as_view({"get": "list"}, websocket=websocket, basename=basename, detail=False)
                    yield re_path(rf"^{prefix}{'/' * bool(prefix)}{name}/?$", view, name=f"{basename}-{name}")
