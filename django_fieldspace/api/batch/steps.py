"""Finds where each of a batch's requests goes, before any of them runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from django.db import DEFAULT_DB_ALIAS, models, router
from django.urls import ResolverMatch, URLPattern

from django_fieldspace.api import stock
from django_fieldspace.api.batch.calls import Call
from django_fieldspace.api.http.errors import invalid
from django_fieldspace.api.ids import key_or_none
from django_fieldspace.api.options import declared_model
from django_fieldspace.api.viewsets import ResourceViewSet
from django_fieldspace.api.write.transactions import HANDLERS
from django_fieldspace.compat import database_of

#: What runs round a handler.
WRAPPERS = ("as_view", "dispatch", "finalize_response")


@dataclass(frozen=True, eq=False)
class Step:
    call: Call
    #: From the site's root.
    path: str
    match: ResolverMatch | None
    #: What a write goes to, as far as the URL and the body show.
    using: str = ""
    model: type[models.Model] | None = None
    key: Any = None
    #: Whether it is a standard write, with none of the project's code round its handler.
    is_direct: bool = False
    deletes_many: bool = False

    @property
    def stamps_later(self) -> bool:
        """Whether nothing needs the record before the batch's own answer does."""
        behavior = self.call.headers.get("response-behavior", "full")
        return self.is_direct and self.call.method != "DELETE" and behavior == "full"

    def goes_to(self, kind: type) -> bool:
        return self.match is not None and issubclass(getattr(self.match.func, "cls", object), kind)


def route(call: Call, patterns: Sequence[URLPattern], batch_path: str) -> Step:
    """A path is from the site's root, or else from the mount that the batch's own path is below."""
    batch_path = batch_path.rstrip("/")
    mount = batch_path.rpartition("/")[0] + "/"
    path = call.path
    match = _resolve(path, mount, patterns)
    if match is None:
        path = mount + call.path[1:]
        match = _resolve(path, mount, patterns)
    if batch_path in (path.rstrip("/"), call.path.rstrip("/")):
        raise invalid("requests", "A batch cannot hold another batch.")
    if match is None or not call.writes:
        return Step(call, path, match)
    return _route_write(call, path, match)


def _resolve(path: str, mount: str, patterns: Sequence[URLPattern]) -> ResolverMatch | None:
    if not path.startswith(mount):
        return None
    matches = (pattern.resolve(path.removeprefix(mount)) for pattern in patterns)
    return next(filter(None, matches), None)


def database_for(viewset: Any) -> str:
    """Return the database that a view writes to, as far as its class shows."""
    queryset = getattr(viewset, "queryset", None)
    if queryset is not None:
        return database_of(queryset)
    model = declared_model(viewset) if issubclass(viewset or object, ResourceViewSet) else None
    return router.db_for_write(model) if model else DEFAULT_DB_ALIAS


def _route_write(call: Call, path: str, match: ResolverMatch) -> Step:
    viewset: Any = getattr(match.func, "cls", None)
    using = database_for(viewset)
    queryset = getattr(viewset, "queryset", None)
    if queryset is None:
        return Step(call, path, match, using)
    in_url = match.kwargs.get(viewset.lookup_url_kwarg or viewset.lookup_field)
    key = key_or_none(queryset.model, in_url or _id_in(call.body))
    action = getattr(match.func, "actions", {}).get(call.method.lower(), "")
    handlers = HANDLERS.get(action)
    is_standard = handlers is not None and issubclass(viewset, ResourceViewSet)
    is_direct = is_standard and not stock.overrides(viewset, *handlers or (), *WRAPPERS)
    deletes_many = action == "destroy_collection"
    return Step(call, path, match, using, queryset.model, key, is_direct, deletes_many)


def _id_in(body: Any) -> Any:
    data = body.get("data") if isinstance(body, dict) else None
    return data.get("id") if isinstance(data, dict) else None
