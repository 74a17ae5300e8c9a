"""The router that gives registered viewsets their URLs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rest_framework.routers import Route, SimpleRouter

from django_fieldspace.api.fallback import Fallback

__all__ = ["FieldSpaceRouter"]


class FieldSpaceRouter(SimpleRouter):
    """Serves each URL with or without a trailing slash, and answers unknown paths in the error envelope."""

    def __init__(self) -> None:
        super().__init__()
        self.trailing_slash = "/?"

    def get_routes(self, viewset: Any) -> list[Route]:
        routes = super().get_routes(viewset)
        if getattr(viewset, "allow_collection_delete", False):
            mapping: Mapping[str, str] = {**routes[0].mapping, "delete": "destroy_collection"}
            routes[0] = routes[0]._replace(mapping=dict(mapping))
        return routes

    def get_urls(self) -> list[Any]:
        return [*super().get_urls(), Fallback()]
