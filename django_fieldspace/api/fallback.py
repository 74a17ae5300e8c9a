"""Answers a path below the mount that no route has with a 404 in the envelope."""

from __future__ import annotations

from collections.abc import Iterable
from contextvars import ContextVar
from typing import Any

from django.conf import settings
from django.urls import ResolverMatch, URLPattern, URLResolver, get_resolver, get_urlconf, is_valid_path
from django.urls.resolvers import RegexPattern
from django.utils.regex_helper import normalize
from rest_framework import exceptions
from rest_framework.request import Request

from django_fieldspace.api.views import EnvelopeView, without_atomic_requests
from django_fieldspace.query.parameters import shorten

_looking_further: ContextVar[bool] = ContextVar("looking_further", default=False)


class UnknownRoute(EnvelopeView):
    authentication_classes = permission_classes = throttle_classes = ()
    versioning_class = None
    schema = None

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        self.format_kwarg = None
        raise exceptions.NotFound(f"There is no endpoint at {shorten(request.path)!r}.")


class Fallback(URLPattern):
    """Matches only what nothing else in the project does, so it hides no route that is listed after it."""

    def __init__(self, view: Any = None) -> None:
        callback = without_atomic_requests(view or UnknownRoute.as_view())
        super().__init__(RegexPattern(r"^[\s\S]*$", is_endpoint=True), callback)

    def resolve(self, path: str) -> ResolverMatch | None:
        if _looking_further.get():
            return None
        urlconf = get_urlconf()
        token = _looking_further.set(True)
        try:
            for mount in self.mounts():
                spellings = [mount + path, *([f"{mount}{path}/"] if settings.APPEND_SLASH else [])]
                # At the root, an unknown path is the project's to answer.
                if mount == "/" or any(is_valid_path(spelling, urlconf) for spelling in spellings):
                    return None
        finally:
            _looking_further.reset(token)
        return super().resolve(path)

    def mounts(self) -> Iterable[str]:
        """The paths that this pattern is included under. A parameter in one is stood in for by "1"."""
        return self._mounts(get_resolver(get_urlconf()).url_patterns, "/")

    def _mounts(self, patterns: Iterable[Any], prefix: str) -> Iterable[str]:
        for pattern in patterns:
            if pattern is self:
                yield prefix
            elif isinstance(pattern, URLResolver):
                template, names = normalize(pattern.pattern.regex.pattern)[0]
                step = template % dict.fromkeys(names, "1") if names else template
                yield from self._mounts(pattern.url_patterns, prefix + step)
