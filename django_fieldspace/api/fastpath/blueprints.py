"""What is the same for every request to a serializer class, worked out once.

Plans are made from blueprints, so a request that has a plan builds no serializer to read.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from django.core.signals import setting_changed
from django.db import models
from django.utils import translation
from django.utils.choices import CallableChoiceIterator

from django_fieldspace.api.serializers.outputs import Output, are_plain, outputs_of
from django_fieldspace.api.serializers.public_ids import use_public_ids
from django_fieldspace.api.serializers.uniformity import is_uniform
from django_fieldspace.conf import get_settings


@dataclass(frozen=True, eq=False)
class Blueprint:
    """A serializer class that has the same fields whoever asks."""

    model: type[models.Model]
    #: An instance that no request uses or changes.
    example: Any
    outputs: list[Output]
    is_plain: bool


def blueprint_of(kind: Any, model: Any) -> Blueprint | None:
    if not get_settings().FAST_PATHS:
        return None
    return _blueprint(kind, model, translation.get_language())


@lru_cache(maxsize=1024)
def _blueprint(kind: Any, model: type[models.Model], language: str | None) -> Blueprint | None:
    """``language`` is part of the cache's key: DRF translates the values of choices at once."""
    if not is_uniform(kind) or any(map(_has_changing_choices, model._meta.fields)):
        return None
    example = use_public_ids(kind())
    outputs = list(outputs_of(example, model))
    return Blueprint(model, example, outputs, are_plain(outputs))


def _has_changing_choices(field: Any) -> bool:
    return isinstance(field.choices, CallableChoiceIterator) or isinstance(
        field, models.FilePathField
    )


def _forget(**kwargs: Any) -> None:
    _blueprint.cache_clear()


setting_changed.connect(_forget)
