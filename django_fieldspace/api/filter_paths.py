"""Lets ``filter_fields`` name a path to related rows, such as ``task__project``.

A record comes into a filter, or leaves it, only when it is restamped. So the model's triggers must
cover the path.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from django.core.exceptions import FieldDoesNotExist
from django.db import models
from django.db.models.constants import LOOKUP_SEP
from rest_framework import serializers

from django_fieldspace.api.serializers.outputs import Output, accessor_of
from django_fieldspace.backends.dependencies import BadPath, Paths, declared_paths, is_covered
from django_fieldspace.declarations import has_sync_key, id_field, is_synced, steps_of


@dataclass(frozen=True)
class FilterPath:
    #: As if a serializer showed the value at its end.
    output: Output
    #: The entry that ``sync_depends_on`` lacks, if any.
    missing: str | None


def path_outputs(model: type[models.Model], names: Iterable[str]) -> Iterator[Output]:
    """Yield an output for each of the names that is a covered path."""
    for name in names:
        path = filter_path(model, name)
        if path and not path.missing:
            yield path.output


@functools.lru_cache(maxsize=1024)
def filter_path(model: type[models.Model], name: str) -> FilterPath | None:
    """Return the path that a name stands for, or None if it is none that triggers could follow."""
    if LOOKUP_SEP not in name or not is_synced(model):
        return None
    try:
        Paths(model._meta.apps).follow(model, name)
        steps = _steps(model, name)
    except (BadPath, FieldDoesNotExist):
        return None
    *leading, last = steps
    needed = LOOKUP_SEP.join([*(step.name for step in leading), last.attname])
    field = serializers.ReadOnlyField(source=".".join([*map(accessor_of, leading), last.attname]))
    field.bind(name, serializers.Serializer())
    is_followed = steps == steps_of(model) or is_covered(model, declared_paths(model), needed)
    return FilterPath(Output(name, field, tuple(steps), True), None if is_followed else needed)


def _steps(model: type[models.Model], name: str) -> list[Any]:
    """Return the path's fields. A relation at its end stands for the id that clients know."""
    steps: list[Any] = []
    for part in name.split(LOOKUP_SEP):
        meta = (steps[-1].related_model if steps else model)._meta
        steps.append(meta.pk if part == "pk" else meta.get_field(part))
    last = steps[-1]
    holds_id = isinstance(last, models.ForeignKey) and not has_sync_key(last.related_model)
    if last.is_relation and not holds_id:
        steps.append(id_field(last.related_model))
    return steps
