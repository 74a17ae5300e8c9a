"""Tells what a project has overridden. No other code inspects its classes for that.

A stock class is one of Django's, DRF's or ours. That goes by identity, since a name or a
``__module__`` can be borrowed, as ``functools.wraps`` does.
"""

from __future__ import annotations

import functools
import inspect
import sys
import weakref
from dataclasses import dataclass
from typing import Any, TypeVar

from django.db import models as django_models
from django.db.models import lookups
from django.db.models.fields import related_lookups
from django_filters import rest_framework as django_filters
from rest_framework import (
    fields,
    filters,
    generics,
    mixins,
    pagination,
    relations,
    serializers,
    viewsets,
)

from django_fieldspace import models
from django_fieldspace.models import fields as model_fields
from django_fieldspace.models import sharing

ClassT = TypeVar("ClassT", bound=type)

STOCK_MODULES = (
    *(django_models, lookups, related_lookups),
    *(fields, filters, generics, pagination, relations, serializers, viewsets),
    *(django_filters, models, model_fields, sharing),
)
#: The standard writes of one record, and the handlers that each can pass through.
WRITES = {
    "create": {"create"},
    "update": {"update", "create"},
    "partial_update": {"partial_update", "update"},
    "destroy": {"destroy"},
}
DRF_HANDLERS = {
    "list": mixins.ListModelMixin.list,
    "retrieve": mixins.RetrieveModelMixin.retrieve,
    "create": mixins.CreateModelMixin.create,
    "update": mixins.UpdateModelMixin.update,
    "destroy": mixins.DestroyModelMixin.destroy,
}

_imported = frozenset(
    base
    for module in STOCK_MODULES
    for thing in vars(module).values()
    if isinstance(thing, type)
    for base in thing.__mro__
)
_registered: weakref.WeakSet[type] = weakref.WeakSet()
_originals: weakref.WeakKeyDictionary[type, type] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Traits:
    """What the project's own code does in a viewset class and its paginator."""

    # Each of these says that the project defines the method of that name.
    get_scopes: bool
    get_writable_scopes: bool
    get_principals: bool
    get_sync_context: bool
    get_queryset: bool
    filter_queryset: bool
    paginate_queryset: bool
    get_paginated_response: bool
    get_serializer: bool
    get_serializer_class: bool
    get_serializer_context: bool
    dispatch: bool
    #: Whether its code runs round ``list()``, and so can refuse a page or edit it.
    wraps_list: bool
    #: The same, of ``list()`` or ``retrieve()``.
    wraps_reads: bool
    #: Whether its code runs round every handler, and so sees each response.
    wraps_view: bool
    #: The standard writes that go straight to our handler.
    plain_writes: frozenset[str]
    plain_bulk_delete: bool
    #: The handlers that are DRF's. They know nothing of scopes, so they count as the project's.
    drf_handlers: frozenset[str]


def traits_of(view: Any) -> Traits:
    """Return the traits of a viewset class, or of an instance, which may have another paginator."""
    viewset = view if isinstance(view, type) else type(view)
    paginator = getattr(view, "pagination_class", None) or object
    # The names are part of the key, because a project's tests can patch a method onto a class.
    names = tuple(map(tuple, map(vars, _own_classes(viewset) + _own_classes(paginator))))
    return _traits(viewset, paginator, names)


@functools.lru_cache(maxsize=1024)
def _traits(viewset: type, paginator: type, names: object) -> Traits:
    drf_handlers = frozenset(name for name in DRF_HANDLERS if _reaches_drf(viewset, name))
    own = own_names(viewset) | drf_handlers
    paging = own | own_names(paginator)
    return Traits(
        get_scopes="get_scopes" in own,
        get_writable_scopes="get_writable_scopes" in own,
        get_principals="get_principals" in own,
        get_sync_context="get_sync_context" in own,
        get_queryset="get_queryset" in own,
        filter_queryset="filter_queryset" in own,
        paginate_queryset="paginate_queryset" in paging,
        get_paginated_response="get_paginated_response" in paging,
        get_serializer="get_serializer" in own,
        get_serializer_class="get_serializer_class" in own,
        get_serializer_context="get_serializer_context" in own,
        dispatch="dispatch" in own,
        wraps_list=bool(own & {"list", "dispatch", "finalize_response"}),
        wraps_reads=bool(own & {"list", "retrieve", "dispatch", "finalize_response"}),
        wraps_view=bool(own & {"as_view", "dispatch", "finalize_response"}),
        plain_writes=frozenset(
            action
            for action, handlers in WRITES.items()
            if hasattr(viewset, action) and not own & handlers
        ),
        plain_bulk_delete="destroy_collection" not in own,
        drf_handlers=drf_handlers,
    )


def _reaches_drf(viewset: type, name: str) -> bool:
    """Whether DRF's handler, bare or decorated, comes before ours in the method order."""
    for base in viewset.__mro__:
        handler = vars(base).get(name)
        if handler is None or is_schema_wrapper(handler):
            continue
        if inspect.unwrap(handler) is DRF_HANDLERS[name]:
            return True
        if base in _registered:
            break
    return False


def is_schema_wrapper(value: object) -> bool:
    """Whether this is a method that ``@extend_schema_view`` adds only to carry a description."""
    if not inspect.isfunction(value):
        return False
    spectacular = sys.modules.get("drf_spectacular.drainage")
    makers = [passing_on, spectacular.isolate_view_method] if spectacular else []
    return any(value.__code__ is code for maker in makers for code in maker.__code__.co_consts)


def passing_on(owner: Any, name: str) -> Any:
    """Copy a schema wrapper, which calls a fixed function, as one that calls ``super()``."""

    @functools.wraps(vars(owner)[name])
    def handler(self: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(super(owner, self), name)(*args, **kwargs)

    return handler


# Any class


def register(kind: ClassT) -> ClassT:
    """Mark one of this package's own classes as stock."""
    _registered.add(kind)
    return kind


def is_stock(kind: type) -> bool:
    """Whether this very class is Django's, DRF's or ours. A subclass is not."""
    return kind in _imported or kind in _registered


def overrides(kind: type, *names: str) -> bool:
    """Whether the project's part of a field, model or backend defines any of these names."""
    return any(name in vars(base) for base in _own_classes(kind) for name in names)


def own_names(kind: type) -> set[str]:
    """Return all the names that the project's part of a class defines."""
    return {
        name
        for base in _own_classes(kind)
        for name, value in vars(base).items()
        if not is_schema_wrapper(value)
    }


def names_used_by(kind: type, method: str) -> set[str]:
    """Return the names and strings in the project's versions of a method, for a system check."""
    own = filter(inspect.isfunction, (vars(base).get(method) for base in _own_classes(kind)))
    codes = [inspect.unwrap(item).__code__ for item in own if not is_schema_wrapper(item)]
    used = [item for code in codes for item in (*code.co_names, *code.co_consts)]
    return {item for item in used if isinstance(item, str)}


@functools.lru_cache(maxsize=1024)
def _own_classes(kind: type) -> tuple[type, ...]:
    return tuple(base for base in kind.__mro__ if not is_stock(base))


# Viewsets that we derive from a project's


def named_like(viewset: type) -> dict[str, Any]:
    """Return the attributes that give a subclass the viewset's name, by which readers are known."""
    return {name: getattr(viewset, name) for name in ("__module__", "__qualname__", "__doc__")}


def variant_of(viewset: type, bases: tuple[type, ...], **attributes: Any) -> Any:
    """Make a subclass that serves a viewset under another protocol."""
    variant = register(type(viewset.__name__, bases, named_like(viewset) | attributes))
    _originals[variant] = viewset
    return variant


def original_of(viewset: type) -> Any:
    """Return the class that a variant was made from."""
    return _originals.get(viewset, viewset)
