"""Answers a path below the mount that no route has with a 404 in the envelope."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

from django.conf import settings
from django.urls import (
    ResolverMatch,
    URLPattern,
    URLResolver,
    get_resolver,
    get_urlconf,
    is_valid_path,
)
from django.urls.resolvers import RegexPattern
from django.utils.regex_helper import normalize
from django.utils.translation import get_language
from rest_framework import exceptions
from rest_framework.request import Request

from django_fieldspace.api.http.views import EnvelopeView, without_atomic_requests
from django_fieldspace.query.parameters import shorten

_looking_further: ContextVar[bool] = ContextVar("looking_further", default=False)


class UnknownRoute(EnvelopeView):
    authentication_classes = permission_classes = throttle_classes = ()
    versioning_class = None
    schema = None

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        self.format_kwarg = None
        raise exceptions.NotFound(f"There is no endpoint at {shorten(request.path)!r}.")


class Yielding(URLPattern):
    """Gives way to a route of the project's own, even one that is listed after it."""

    def resolve(self, path: str) -> ResolverMatch | None:
        match = super().resolve(path)
        if match is None or _looking_further.get():
            return None
        return None if self.gives_way(path) else match

    def gives_way(self, path: str) -> bool:
        """Finding out takes two passes through all routes, so the answer is kept."""
        circumstances = (get_resolver(get_urlconf()), get_language(), settings.APPEND_SLASH)
        return _remembered_claim(self, path, circumstances)

    def is_claimed(self, path: str) -> bool:
        token = _looking_further.set(True)
        try:
            return any(self.is_the_projects(mount, path) for mount in self.mounts())
        finally:
            _looking_further.reset(token)

    def is_the_projects(self, mount: str, path: str) -> bool:
        """A route that would take any path, as a single-page app's does, has no claim to it."""
        name = path.partition("/")[0]
        routes = (match.route for match in _other_matches(mount + path))
        return any(route.count(name) > mount.count(name) for route in routes)

    def mounts(self) -> Iterable[str]:
        """The paths that this pattern is included under. "1" stands in for a parameter."""
        return self._mounts(get_resolver(get_urlconf()).url_patterns, "/")

    def _mounts(self, patterns: Iterable[Any], prefix: str) -> Iterable[str]:
        for pattern in patterns:
            if pattern is self:
                yield prefix
            elif isinstance(pattern, URLResolver):
                step, names = normalize(pattern.pattern.regex.pattern)[0]
                if names:
                    step %= dict.fromkeys(names, "1")
                yield from self._mounts(pattern.url_patterns, prefix + step)


class Fallback(Yielding):
    """Matches only what nothing else in the project does, so it hides no route listed after it."""

    def __init__(self, view: Any = None, regex: str = r"^[\s\S]*$") -> None:
        callback = without_atomic_requests(view or UnknownRoute.as_view())
        super().__init__(RegexPattern(regex, is_endpoint=True), callback)

    def gives_way(self, path: str) -> bool:
        return self.is_claimed(path)  # A converter's verdict on an id can change.

    def is_the_projects(self, mount: str, path: str) -> bool:
        if mount == "/":  # At the root, an unknown path is the project's to answer.
            return True
        return bool(_other_matches(mount + path))


@lru_cache(maxsize=256)
def _remembered_claim(pattern: Yielding, path: str, circumstances: Hashable) -> bool:
    return pattern.is_claimed(path)


def _other_matches(path: str) -> list[ResolverMatch]:
    spellings = [path]
    if settings.APPEND_SLASH:
        spellings.append(f"{path}/")
    matches = (is_valid_path(spelling, get_urlconf()) for spelling in spellings)
    return [match for match in matches if match]
