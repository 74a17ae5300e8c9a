"""Tells what a project has overridden. No other code inspects its classes for that."""

from __future__ import annotations

import weakref
from functools import lru_cache
from typing import Any, TypeVar

from django.db import models as django_models
from django.db.models import lookups
from django.db.models.fields import related_lookups
from django_filters import rest_framework as django_filters
from rest_framework import fields, filters, generics, pagination, relations, serializers, viewsets

from django_fieldspace import models
from django_fieldspace.models import fields as model_fields
from django_fieldspace.models import sharing

# The one place that tells stock classes from a project's own.
#
# It goes by identity. A name or a ``__module__`` can be borrowed, as ``functools.wraps`` does.

ClassT = TypeVar("ClassT", bound=type)

MODULES = (
    *(django_models, lookups, related_lookups),
    *(fields, filters, generics, pagination, relations, serializers, viewsets),
    *(django_filters, models, model_fields, sharing),
)

_imported = frozenset(
    base
    for module in MODULES
    for thing in vars(module).values()
    if isinstance(thing, type)
    for base in thing.__mro__
)
_registered: weakref.WeakSet[type] = weakref.WeakSet()


def register(kind: ClassT) -> ClassT:
    """Mark one of this package's own classes as stock."""
    _registered.add(kind)
    return kind


def is_stock(kind: type) -> bool:
    """Whether this very class is Django's, DRF's or ours. A subclass is not."""
    return kind in _imported or kind in _registered


def own_names(kind: type) -> set[str]:
    """All that the project's part of a class defines."""
    return {name for base in _own_classes(kind) for name in vars(base)}


def overrides(kind: type, *names: str) -> bool:
    """Whether the project's part of a class defines or decorates any of these."""
    return any(name in vars(base) for base in _own_classes(kind) for name in names)


def overrides_paging(view: Any, name: str) -> bool:
    """The same, of a viewset and of its paginator, which have hooks of the same names."""
    viewset = view if isinstance(view, type) else type(view)
    paginator = view.pagination_class
    return overrides(viewset, name) or (paginator is not None and overrides(paginator, name))


@lru_cache(maxsize=1024)
def _own_classes(kind: type) -> tuple[type, ...]:
    """Not their names, which a project can still patch."""
    return tuple(base for base in kind.__mro__ if not is_stock(base))


# Subclasses of a project's viewset that serve it under another protocol.

_originals: weakref.WeakKeyDictionary[type, type] = weakref.WeakKeyDictionary()


def variant_of(viewset: type, bases: tuple[type, ...], **attributes: Any) -> Any:
    """It keeps the viewset's name, by which the feed knows its readers."""
    names = {
        "__module__": viewset.__module__,
        "__qualname__": viewset.__qualname__,
        "__doc__": viewset.__doc__,
    }
    variant = register(type(viewset.__name__, bases, names | attributes))
    _originals[variant] = viewset
    return variant


def original_of(viewset: type) -> Any:
    """The class that the project wrote."""
    return _originals.get(viewset, viewset)
