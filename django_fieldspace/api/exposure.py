"""Says so when pollers would learn the ids of strangers' rows that a viewset leaves out."""

from __future__ import annotations

import logging
import weakref
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db import models

from django_fieldspace.api.backends import QUERY_BACKENDS
from django_fieldspace.feed.audience import Visibility
from django_fieldspace.models.managers import narrows

logger = logging.getLogger("django_fieldspace")

_reported: weakref.WeakSet[type] = weakref.WeakSet()


def report(
    viewset: Any, action: str, visibility: Visibility, declared: models.QuerySet[Any]
) -> None:
    """For a viewset that has left rows out, and has not set ``reveal_excluded_ids``."""
    if visibility.values is not None:
        return
    is_partitioned = visibility.field is not None or visibility.shareable
    if not is_partitioned and (narrows(declared) or names_a_guard(viewset)):
        raise ImproperlyConfigured(
            f"{viewset.__name__} narrows a model with no sync_scope. Give the model a scope, or "
            "set reveal_excluded_ids = True to let pollers learn the ids of the rows that are left "
            "out."
        )
    if action == "list" and viewset not in _reported:
        _reported.add(viewset)
        logger.warning(
            "%s leaves out rows for a caller who has every scope, so their polls get those rows' "
            "ids as tombstones. Use scopes, or set reveal_excluded_ids = True.",
            viewset.__name__,
        )


def names_a_guard(viewset: Any) -> bool:
    """Whether ``filter_backends`` has one that can only be there to hide rows."""
    return not all(issubclass(backend, QUERY_BACKENDS) for backend in viewset.filter_backends)
