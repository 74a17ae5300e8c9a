"""The routes by which a sync reaches each viewset's list."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, cast

from django.http import HttpResponse
from django.urls import ResolverMatch, URLPattern
from rest_framework.request import Request

from django_fieldspace.api import stock
from django_fieldspace.api.http.errors import Refusal
from django_fieldspace.api.http.inner import brief_of
from django_fieldspace.api.variants import variant_of
from django_fieldspace.api.viewsets import ReadOnlyResourceViewSet
from django_fieldspace.query.parameters import nearest, shorten

Handler = Callable[[ReadOnlyResourceViewSet], HttpResponse]


@stock.register
class SyncedList(ReadOnlyResourceViewSet):
    """Takes the place of the list, below the user's class, so that their ``list()`` still runs."""

    def list(self, request: Request, *args: Any, **kwargs: Any) -> HttpResponse:
        return cast(Handler, brief_of(request))(self)


def listings_among(patterns: Sequence[Any]) -> list[URLPattern]:
    """A twin of each route that lists a synced model. No URL leads to a twin."""
    twins = []
    for pattern in patterns:
        view: Any = pattern.callback
        is_list = getattr(view, "actions", {}).get("get") == "list"
        if is_list and issubclass(view.cls, ReadOnlyResourceViewSet):
            viewset = variant_of(view.cls, (view.cls, SyncedList))
            twin = viewset.as_view({"get": "list"}, **view.initkwargs)
            twins.append(URLPattern(pattern.pattern, twin, pattern.default_args, pattern.name))
    return twins


def names_of(listings: Sequence[URLPattern]) -> list[str]:
    """Less those whose prefix takes a parameter."""
    plain = [listing.pattern for listing in listings if not listing.pattern.regex.groups]
    return [str(pattern).removeprefix("^").removesuffix("/?$") for pattern in plain]


def find_listing(name: str, listings: Sequence[URLPattern]) -> ResolverMatch:
    for listing in listings:
        match = listing.resolve(name)
        if match:
            return match
    suggestion = nearest(name, names_of(listings))
    hint = f" Did you mean {suggestion!r}?" if suggestion else ""
    problem = f"There is no collection named {shorten(name)!r}.{hint}"
    raise Refusal(400, problem, collection=shorten(name), suggestion=suggestion)
