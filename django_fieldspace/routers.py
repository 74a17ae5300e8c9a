"""The router that gives registered viewsets their URLs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.urls import URLPattern, re_path
from django.urls.resolvers import RegexPattern
from rest_framework.routers import Route, SimpleRouter

from django_fieldspace.api.actions import ActionView
from django_fieldspace.api.batch.view import BatchView
from django_fieldspace.api.endpoints.downloads import download_urls
from django_fieldspace.api.endpoints.health import HealthView
from django_fieldspace.api.endpoints.routes import (
    CatchAllPattern,
    OverridablePattern,
    action_urls,
    validate_action,
)
from django_fieldspace.api.endpoints.state import StateView
from django_fieldspace.api.sync.collections import listings_among
from django_fieldspace.api.sync.views import SyncCollectionsView, SyncView
from django_fieldspace.api.viewsets import GenericResourceViewSet
from django_fieldspace.live.tickets import TicketView
from django_fieldspace.live.views import StateStreamView, SyncStreamView, stream_viewset
from django_fieldspace.models.state import NAME

__all__ = ["FieldSpaceRouter"]

#: The last step of each stream's path, and whether it is for WebSockets.
TRANSPORTS = {"stream": False, "ws": True}


class RecordRouter(SimpleRouter):
    """The routes of the records alone, each with or without a trailing slash."""

    def __init__(self) -> None:
        super().__init__()
        self.trailing_slash = "/?"

    def get_routes(self, viewset: Any) -> list[Route]:
        routes = super().get_routes(viewset)
        if issubclass(viewset, GenericResourceViewSet):
            known = {"router_registry": self.get_peers()}
            routes = [route._replace(initkwargs=route.initkwargs | known) for route in routes]
        collection, *others = routes
        if getattr(viewset, "allow_collection_delete", False):
            mapping = {**collection.mapping, "delete": "destroy_collection"}
            collection = collection._replace(mapping=mapping)
        return [collection, *others]

    def get_peers(self) -> list[tuple[str, Any, str]]:
        """Return the viewsets that tell which related rows a caller can see."""
        return self.registry


class FieldSpaceRouter(RecordRouter):
    """Adds streams, downloads, ``state``, ``sync``, ``batch``, ``ticket``, ``health``, actions.

    A collection registered under one of those names takes its place. Unknown paths get the error
    envelope.
    """

    def __init__(self) -> None:
        super().__init__()
        self.actions: dict[str, type[ActionView]] = {}
        self._has_given_urls = False

    def register_action(self, action_id: str, view: type[ActionView]) -> None:
        """Serve an action at ``actions/<action_id>``, and declare it in the manifest."""
        if self._has_given_urls:
            raise ImproperlyConfigured(
                f"Register the action {action_id!r} before using router.urls."
            )
        validate_action(action_id, view, self.actions)
        self.actions[action_id] = view

    def get_urls(self) -> list[Any]:
        self._has_given_urls = True
        records = super().get_urls()
        state = [
            re_path(r"^state/?$", StateView.as_view(), name="fieldspace-state"),
            re_path(rf"^state/(?P<section>{NAME})/?$", StateView.as_view()),
        ]
        state_streams = [
            re_path(rf"^state/{name}/?$", StateStreamView.as_view(websocket=websocket))
            for name, websocket in TRANSPORTS.items()
        ]
        reachable = [*records, *state]
        return [
            *self._stream_urls(),
            *records,
            *download_urls(records),
            *state_streams,
            *state,
            *self._sync_urls(listings_among(records)),
            re_path(r"^batch/?$", BatchView.as_view(patterns=reachable), name="fieldspace-batch"),
            re_path(
                r"^ticket/?$", TicketView.as_view(patterns=reachable), name="fieldspace-ticket"
            ),
            re_path(r"^health/?$", HealthView.as_view(), name="fieldspace-health"),
            *action_urls(self.actions, self.registry),
            CatchAllPattern(),
        ]

    def _sync_urls(self, listings: list[URLPattern]) -> Iterator[URLPattern]:
        views = {
            "sync": SyncView.as_view(patterns=listings),
            "sync/collections": SyncCollectionsView.as_view(patterns=listings),
        }
        for name, websocket in TRANSPORTS.items():
            views[f"sync/{name}"] = SyncStreamView.as_view(patterns=listings, websocket=websocket)
        for path, view in views.items():
            name = f"fieldspace-{path.replace('/', '-')}"
            yield OverridablePattern(
                RegexPattern(rf"^{path}/?$", name, is_endpoint=True), view, name=name
            )

    def _stream_urls(self) -> Iterator[URLPattern]:
        for prefix, viewset, basename in self.registry:
            if not (issubclass(viewset, GenericResourceViewSet) and hasattr(viewset, "list")):
                continue
            streaming = stream_viewset(viewset)
            parent = f"{prefix}/" if prefix else ""
            for name, websocket in TRANSPORTS.items():
                view = streaming.as_view(
                    {"get": "list"}, websocket=websocket, basename=basename, detail=False
                )
                yield re_path(rf"^{parent}{name}/?$", view, name=f"{basename}-{name}")
