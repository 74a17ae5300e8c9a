"""Checks an action as it is registered, and gives a router's actions their URLs."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db import connections, transaction
from django.urls import URLPattern, re_path
from django.utils.text import capfirst

from django_fieldspace.api.actions.view import ActionErrors, ActionView
from django_fieldspace.api.endpoints.fallback import Fallback, UnknownRoute

PREFIX = "actions"
ID = re.compile(r"[a-z][a-z0-9_]*")
PERMISSIONS = ("allowed", "confirmation_required", "forbidden")
CHOICES = {
    "side_effects": ("none", "local", "external", "destructive"),
    "user_permission": PERMISSIONS,
    "agent_permission": PERMISSIONS,
}


class UnknownAction(ActionErrors, UnknownRoute):
    pass


def validate_action(action_id: str, view: Any, registered: Mapping[str, Any]) -> None:
    for problem in (*_id_problems(action_id, registered), *_view_problems(view)):
        raise ImproperlyConfigured(f"The action {action_id!r} cannot be registered: {problem}")


def _id_problems(action_id: str, registered: Mapping[str, Any]) -> Iterator[str]:
    if not ID.fullmatch(action_id):
        yield "an id is a lower-case letter, then lower-case letters, digits and underscores."
    if action_id == "batch":
        yield "the protocol reserves that URL. Choose another id."
    if action_id in registered:
        yield "this router has one with that id already."


def _view_problems(view: Any) -> Iterator[str]:
    if not isinstance(view, type) or not issubclass(view, ActionView):
        yield f"{view!r} is not a subclass of ActionView."
        return
    if view.perform is ActionView.perform or inspect.iscoroutinefunction(view.perform):
        yield f"give {view.__name__} a perform(self, data) method that is not async."
    for option, choices in CHOICES.items():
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
    if any(prefix == PREFIX for prefix, _, _ in registry):
        problem = f"A router with actions cannot have a collection named {PREFIX!r}."
        raise ImproperlyConfigured(f"{problem} Give that another prefix.")
    for action_id, action in actions.items():
        view = action.as_view(router_registry=registry, name=action.name or title_of(action_id))
        view = transaction.non_atomic_requests(action.database)(view)
        yield re_path(rf"^{PREFIX}/{action_id}/?$", view, name=f"fieldspace-action-{action_id}")
    yield Fallback(UnknownAction.as_view(), rf"^{PREFIX}/[\s\S]*$")
