"""The route of the FieldSpace manifest."""

from __future__ import annotations

from typing import Any

from django.urls import ResolverMatch, URLPattern
from django.urls.resolvers import RoutePattern

from django_fieldspace.api.endpoints.manifest import ManifestView

__all__ = ["manifest_path"]

NAME = "fieldspace-manifest"


class _WithOptionalSuffix(URLPattern):
    """The protocol names both addresses. ``reverse()`` gives the one with ``.json``."""

    def resolve(self, path: str) -> ResolverMatch | None:
        return super().resolve(path) or super().resolve(f"{path}.json")


def manifest_path(router: Any) -> URLPattern:
    """``/.well-known/fieldspace``, with and without ``.json``. It goes in the root URLconf."""
    pattern = RoutePattern(".well-known/fieldspace.json", name=NAME, is_endpoint=True)
    return _WithOptionalSuffix(pattern, ManifestView.as_view(router=router), name=NAME)
