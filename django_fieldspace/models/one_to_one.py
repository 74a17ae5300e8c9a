"""Hides soft-deleted rows behind reverse one-to-one accessors, which use no default manager."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from django.db import models

from django_fieldspace.declarations import is_soft

#: Relations, each from the model that the one before it reaches.
Path = Sequence[Any]


def paths_to_hide(paths: Iterable[Path]) -> set[Path]:
    """The beginnings of these paths that end at a soft-deletable row's reverse one-to-one."""
    found: set[Path] = set()
    for path in paths:
        for length, step in enumerate(path, start=1):
            if isinstance(step, models.OneToOneRel) and is_soft(step.field.model):
                found.add(tuple(path[:length]))
    return found


@contextmanager
def hiding_deleted(row: models.Model, paths: Iterable[Path]) -> Iterator[None]:
    """Inside, the accessor at the end of each path finds no row if its row is soft-deleted."""
    hidden = []
    for *way, relation in paths:
        for holder in _reached(row, way):
            related = getattr(holder, relation.get_accessor_name(), None)
            if related is not None and related.deleted:
                relation.set_cached_value(holder, None)
                hidden.append((relation, holder, related))
    try:
        yield
    finally:
        for relation, holder, related in hidden:
            relation.set_cached_value(holder, related)


def _reached(row: models.Model, path: Path) -> list[models.Model]:
    """The instances at the end of a path. They are cached, so a serializer meets the same ones."""
    rows = [row]
    for step in path:
        accessor = step.name
        if isinstance(step, models.ForeignObjectRel):
            accessor = step.get_accessor_name()
        models.prefetch_related_objects(rows, accessor)
        values = [getattr(holder, accessor, None) for holder in rows]
        rows = []
        for value in values:
            if isinstance(value, models.Manager):
                rows += value.all()
            elif value is not None:
                rows.append(value)
    return rows
