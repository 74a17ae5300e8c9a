"""Subclasses of a project's viewset that serve it under another protocol."""

from __future__ import annotations

import weakref
from typing import Any

from django_fieldspace.api import stock

_originals: weakref.WeakKeyDictionary[type, type] = weakref.WeakKeyDictionary()


def variant_of(viewset: type, bases: tuple[type, ...], **attributes: Any) -> Any:
    """It keeps the viewset's name, by which the feed knows its readers."""
    names = {
        "__module__": viewset.__module__,
        "__qualname__": viewset.__qualname__,
        "__doc__": viewset.__doc__,
    }
    variant = stock.register(type(viewset.__name__, bases, names | attributes))
    _originals[variant] = viewset
    return variant


def original_of(viewset: type) -> Any:
    """The class that the project wrote."""
    return _originals.get(viewset, viewset)
