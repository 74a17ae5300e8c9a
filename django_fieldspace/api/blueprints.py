"""What is the same for every request to a serializer class, worked out once."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from django.core.signals import setting_changed
from django.db import models
from django.utils.choices import CallableChoiceIterator
from rest_framework import serializers
from rest_framework.utils.serializer_helpers import BindingDict

from django_fieldspace.api.catalog import Source, catalog_of, is_plain, sources
from django_fieldspace.query.attributes import Catalog

#: What a subclass can define without changing which fields it has, or how they are shown.
HARMLESS = frozenset({"Meta", "_declared_fields", "validate", "create", "update", "save", "to_internal_value"})


@dataclass(frozen=True, eq=False)
class Blueprint:
    """A serializer class that has the same fields whoever asks."""

    model: type[models.Model]
    prototypes: dict[str, Any]
    #: An instance that no request uses or changes.
    example: Any
    sources: list[Source]
    catalog: Catalog
    is_plain: bool

    def furnish(self, serializer: Any) -> None:
        """Give a new serializer its fields, without deriving them from the model again."""
        serializer.fields = fields = BindingDict(serializer)
        for name, prototype in self.prototypes.items():
            fields[name] = _copy(prototype)
        if not self.example.validators:
            serializer.validators = []


def _copy(prototype: Any) -> Any:
    if isinstance(prototype, serializers.BaseSerializer | serializers.ManyRelatedField) or hasattr(prototype, "child"):
        return copy.deepcopy(prototype)  # What is inside it points back at it.
    twin = object.__new__(type(prototype))
    twin.__dict__ = prototype.__dict__ | {"_validators": list(prototype.validators)}
    return twin


def blueprint_of(kind: Any, model: Any) -> Blueprint | None:
    return _blueprint(kind, model)


@lru_cache(maxsize=1024)
def _blueprint(kind: Any, model: type[models.Model]) -> Blueprint | None:
    if not issubclass(kind, serializers.ModelSerializer) or not _is_static(kind):
        return None
    if any(isinstance(item.choices, CallableChoiceIterator) or hasattr(item, "path") for item in model._meta.fields):
        return None  # Their choices are looked up anew for each request.
    example = kind()
    shown = list(sources(example, model))
    return Blueprint(
        model, example.get_fields(), example, shown, catalog_of(example, model._base_manager.all()), is_plain(shown)
    )


def _is_static(kind: type) -> bool:
    own = (name for base in kind.__mro__ if base not in serializers.ModelSerializer.__mro__ for name in vars(base))
    overridden = {name for name in own if hasattr(serializers.ModelSerializer, name)} - HARMLESS
    if {name for name in overridden if name in ("__init__", "__new__", "__getattribute__") or name[:2] != "__"}:
        return False
    declared = (getattr(item, "child", item) for item in kind._declared_fields.values())  # type: ignore[attr-defined]
    # A field class of the user's own may set itself up from the request, or keep state.
    return all(
        _is_static(type(item))
        if isinstance(item, serializers.ModelSerializer)
        else type(item).__module__.startswith("rest_framework.")
        for item in declared
    )


setting_changed.connect(lambda **kwargs: _blueprint.cache_clear(), weak=False)
