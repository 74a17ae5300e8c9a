"""Sorts a viewset's filter backends into those that can hide rows and those that serve a client."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from django_filters.rest_framework import DjangoFilterBackend
from rest_framework.filters import OrderingFilter, SearchFilter
from rest_framework.settings import api_settings

from django_fieldspace.api import stock
from django_fieldspace.api.filters import FieldSpaceOrdering
from django_fieldspace.api.options import ResourceOptions

#: The backends that do what a client asks. Any other is taken to decide what the client may see.
QUERY_BACKENDS = (DjangoFilterBackend, FieldSpaceOrdering, SearchFilter, OrderingFilter)
BACKEND_HOOKS = ("filter_queryset", "get_filterset", "get_filterset_class", "get_filterset_kwargs")
FILTERSET_HOOKS = ("__init__", "qs", "filter_queryset")


def backends_of(view: Any) -> Sequence[type]:
    """The view's, and if it names none, those of the project's defaults that can hide rows."""
    if view.filter_backends is not ResourceOptions.filter_backends:
        return list(view.filter_backends)
    defaults: Any = api_settings.DEFAULT_FILTER_BACKENDS
    return [*view.filter_backends, *filter(_has_own_code, defaults)]


def can_hide(backend: type, view: Any) -> bool:
    if _has_own_code(backend):
        return True
    filterset = getattr(view, "filterset_class", None)
    if filterset is None or not issubclass(backend, DjangoFilterBackend):
        return False
    return stock.overrides(filterset, *FILTERSET_HOOKS)


def any_can_hide(view: Any) -> bool:
    return any(can_hide(backend, view) for backend in backends_of(view))


def _has_own_code(backend: type) -> bool:
    return not issubclass(backend, QUERY_BACKENDS) or stock.overrides(backend, *BACKEND_HOOKS)
