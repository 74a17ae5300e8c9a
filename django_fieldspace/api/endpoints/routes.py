"""A router's special routes: those that give way to the project's, the 404, and actions."""

from __future__ import annotations

import inspect
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import connections, transaction
from django.urls import (
    ResolverMatch,
    URLPattern,
    URLResolver,
    get_resolver,
    get_urlconf,
    is_valid_path,
    re_path,
)
from django.urls.resolvers import RegexPattern
from django.utils.regex_helper import normalize
from django.utils.text import capfirst
from django.utils.translation import get_language
from rest_framework import exceptions
from rest_framework.request import Request

from django_fieldspace.api.actions import ActionView, BaseActionView
from django_fieldspace.api.views import EnvelopeView, without_atomic_requests
from django_fieldspace.query.parameters import shorten

ACTIONS_PREFIX = "actions"
ACTION_ID = re.compile(r"[a-z][a-z0-9_]*")
PERMISSIONS = ("allowed", "confirmation_required", "forbidden")
ACTION_OPTIONS = {
    "side_effects": ("none", "local", "external", "destructive"),
    "user_permission": PERMISSIONS,
    "agent_permission": PERMISSIONS,
}

#: True while our patterns stand aside, to find what else would match a path.
_looking_further: ContextVar[bool] = ContextVar("looking_further", default=False)


class UnknownRoute(EnvelopeView):
    """Answers a path that no route has with a 404 in the error envelope."""

    authentication_classes = permission_classes = throttle_classes = ()
    versioning_class = None
    schema = None

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        self.format_kwarg = None
        raise exceptions.NotFound(f"There is no endpoint at {shorten(request.path)!r}.")


class OverridablePattern(URLPattern):
    """Gives way to a route of the project's own, even one that is listed after it."""

    def resolve(self, path: str) -> ResolverMatch | None:
        match = super().resolve(path)
        if match is None or _looking_further.get():
            return None
        return None if self.gives_way(path) else match

    def gives_way(self, path: str) -> bool:
        """Whether the project has a route for the path. Cached: it searches all routes twice."""
        cache_key = (get_resolver(get_urlconf()), get_language(), settings.APPEND_SLASH)
        return _is_claimed_cached(self, path, cache_key)

    def is_claimed(self, path: str) -> bool:
        token = _looking_further.set(True)
        try:
            return any(self.is_the_projects(mount, path) for mount in self.mounts())
        finally:
            _looking_further.reset(token)

    def is_the_projects(self, mount: str, path: str) -> bool:
        """Whether another route names the path. A catch-all, like a single-page app's, does not."""
        names = self.steps_that_name(path)
        routes = (match.route for match in _other_matches(mount + path))
        return any(route.count(name) > mount.count(name) for route in routes for name in names)

    def steps_that_name(self, path: str) -> list[str]:
        return [path.partition("/")[0]]

    def mounts(self) -> Iterable[str]:
        """Return the paths that this pattern is included under, with "1" for each parameter."""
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


class CatchAllPattern(OverridablePattern):
    """Matches only what nothing else in the project does, so it hides no route listed after it."""

    def __init__(self, view: Any = None, regex: str = r"^[\s\S]*$") -> None:
        callback = without_atomic_requests(view or UnknownRoute.as_view())
        super().__init__(RegexPattern(regex, is_endpoint=True), callback)

    def gives_way(self, path: str) -> bool:
        return self.is_claimed(path)  # Not cached: a converter's verdict on an id can change.

    def is_the_projects(self, mount: str, path: str) -> bool:
        if mount == "/":  # At the root, an unknown path is the project's to answer.
            return True
        return bool(_other_matches(mount + path))


@lru_cache(maxsize=256)
def _is_claimed_cached(pattern: OverridablePattern, path: str, cache_key: Hashable) -> bool:
    return pattern.is_claimed(path)


def _other_matches(path: str) -> list[ResolverMatch]:
    candidates = [path]
    if settings.APPEND_SLASH:
        candidates.append(f"{path}/")
    matches = (is_valid_path(candidate, get_urlconf()) for candidate in candidates)
    return [match for match in matches if match]


# Actions


class UnknownAction(BaseActionView, UnknownRoute):
    pass


def validate_action(action_id: str, view: Any, registered: Mapping[str, Any]) -> None:
    for problem in _action_problems(action_id, view, registered):
        raise ImproperlyConfigured(f"The action {action_id!r} cannot be registered: {problem}")


def _action_problems(action_id: str, view: Any, registered: Mapping[str, Any]) -> Iterator[str]:
    if not ACTION_ID.fullmatch(action_id):
        yield "an id is a lower-case letter, then lower-case letters, digits and underscores."
    if action_id == "batch":
        yield "the protocol reserves that URL. Choose another id."
    if action_id in registered:
        yield "this router has one with that id already."
    if not isinstance(view, type) or not issubclass(view, ActionView):
        yield f"{view!r} is not a subclass of ActionView."
        return
    if view.perform is ActionView.perform or inspect.iscoroutinefunction(view.perform):
        yield f"give {view.__name__} a perform(self, data) method that is not async."
    for option, choices in ACTION_OPTIONS.items():
        if getattr(view, option) not in choices:
            yield f"set {view.__name__}.{option} to one of {', '.join(map(repr, choices))}."
    if view.database not in connections:
        yield f"{view.__name__}.database is {view.database!r}, which is not in DATABASES."


def title_of(identifier: str) -> str:
    return str(capfirst(re.sub(r"[-_/]+", " ", identifier)))


def action_urls(
    actions: Mapping[str, type[ActionView]], registry: Sequence[tuple[str, Any, str]]
) -> Iterator[URLPattern]:
    if not actions:
        return
    if any(prefix == ACTIONS_PREFIX for prefix, _, _ in registry):
        problem = f"A router with actions cannot have a collection named {ACTIONS_PREFIX!r}."
        raise ImproperlyConfigured(f"{problem} Give that another prefix.")
    for action_id, action in actions.items():
        view = action.as_view(router_registry=registry, name=action.name or title_of(action_id))
        view = transaction.non_atomic_requests(action.database)(view)
        yield re_path(
            rf"^{ACTIONS_PREFIX}/{action_id}/?$", view, name=f"fieldspace-action-{action_id}"
        )
    yield CatchAllPattern(UnknownAction.as_view(), rf"^{ACTIONS_PREFIX}/[\s\S]*$")
