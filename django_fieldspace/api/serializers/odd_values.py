"""Gets a record out of a row whose related rows hold values that Django cannot read or show."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from django.db import connections, models
from rest_framework.exceptions import ValidationError

from django_fieldspace.api.serializers.outputs import Output, accessor_of
from django_fieldspace.models.stored import is_reading_error
from django_fieldspace.models.unreadable import are_ordinary, tolerant


def may_be_odd_value(error: Exception) -> bool:
    """DRF raises its ``ValidationError`` for a time that the zone has no date for."""
    return isinstance(error, ValidationError) or is_reading_error(error)


def prefetch(rows: Sequence[Any], outputs: Sequence[Output]) -> None:
    """Load the related rows that records show. Those already loaded are kept."""
    paths = {_path(output.relations) for output in outputs}
    try:
        models.prefetch_related_objects(rows, *sorted(paths - {""}))
    except Exception as error:
        if not is_reading_error(error):
            raise
        _prefetch_with_stand_ins(rows, outputs)


def represent(serializer: Any, row: Any, outputs: Sequence[Output]) -> Any:
    """``to_representation()``, tried once more after an error that an odd value can cause."""
    try:
        return serializer.to_representation(row)
    except Exception as error:
        if not may_be_odd_value(error):
            raise
    _prefetch_with_stand_ins([row], outputs)
    for output in outputs:
        _mend([row], output.relations)
    return serializer.to_representation(row)


def _path(relations: Sequence[Any]) -> str:
    return "__".join(map(accessor_of, relations))


def _prefetch_with_stand_ins(rows: Sequence[Any], outputs: Sequence[Output]) -> None:
    last_steps = {}
    for output in outputs:
        for depth, step in enumerate(output.relations, 1):
            last_steps[_path(output.relations[:depth])] = step
    for path, step in last_steps.items():
        models.prefetch_related_objects(rows, models.Prefetch(path, _related_rows(step)))


def _related_rows(step: Any) -> models.QuerySet[Any] | None:
    """Those that Django would choose from. A generic key can point at any model."""
    if step.related_model is None:
        return None
    if step.many_to_many or step.one_to_many:
        return tolerant(step.related_model._default_manager.all())
    return tolerant(getattr(step.model, accessor_of(step)).get_queryset())


def _mend(rows: list[Any], relations: Sequence[Any]) -> None:
    """Give stand-ins to related rows that the project's own queryset has loaded."""
    for step in relations:
        related = [getattr(row, accessor_of(step), None) for row in rows]
        if step.many_to_many or step.one_to_many:
            related = [item for manager in related if manager for item in manager.all()]
        rows = [item for item in related if item is not None]
        for row in rows:
            _mend_row(row)


def _mend_row(row: Any) -> None:
    using = row._state.db
    if are_ordinary([row], connections[using]):
        return
    for mended in tolerant(type(row)._base_manager.using(using).filter(pk=row.pk)):
        for field in row._meta.concrete_fields:
            vars(row)[field.attname] = vars(mended)[field.attname]
